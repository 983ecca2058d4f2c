import pytest

import torch_prstl as prstl
from torch_prstl.logic.structure import forbidden_regions, mentions


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("G[0,9] !x & F[0,9] y", ("x",)),
        ("!F[0,9] (x | y)", ("x", "y")),
        ("Pmin [F[0,9] x]", ("x",)),
        ("P<0.1 [F[0,9] x]", ("x",)),
        ("P=0.4 [x] & P=0.5 [y]", ("x",)),
        ("F[3,3] !x & !G[2,2] y", ("x", "y")),
        ("!(x -> y)", ("y",)),
        ("G[0,9] !x | F[0,9] y", ()),
        ("F[0,9] !x", ()),
        ("G[0,9] (x -> y)", ()),
        ("!x U[0,9] !y", ()),
    ],
)
def test_forbidden_regions(text, expected):
    assert forbidden_regions(prstl.parse(text), ["x", "y"]) == expected


def test_a_mention_has_the_span_and_the_edges_of_the_windows_around_it():
    assert mentions(prstl.parse("G[1,2] (x -> F[10,20] y) & z")) == [
        ("x", False, False, 1, 2, {1, 2, 3}, "x", None),
        ("y", True, False, 11, 22, {11, 12, 13, 21, 22, 23, 24}, "y", None),
        ("z", True, True, 0, 0, {0}, "z", None),
    ]
    assert len(mentions(prstl.parse("F[0,1000] F[0,300] F[0,100] F[0,30] F[0,10] x"))[0].edges) == 32

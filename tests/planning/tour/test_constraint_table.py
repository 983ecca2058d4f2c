import naive
import numpy as np
import torch
from flying import CPU, circle, mission
from hypothesis import given, settings, strategies

from torch_prstl.planning.tour.config import ConstraintConfig
from torch_prstl.planning.tour.constraints.hard import Constraints
from torch_prstl.planning.tour.constraints.table import ConstraintTable

REGIONS = {"a": circle(60, 50), "b": circle(42, 30)}


def begun(flown):
    """The constraints, and the number of the first."""
    constraints = Constraints(flown, (0, 1), np.array([[[0.0, 2], [2, 0]]]), np.zeros((1, 2), bool), ConstraintConfig())
    left = constraints.after_flight(None, 0, np.zeros((len(flown.signals.names), 1)), 0)
    return constraints, constraints.for_search(left)[0]


@settings(max_examples=20)
@given(
    naive.formulas(("a", "b"), thresholds=False, widest=4, leaves=4), strategies.sampled_from(["decided", "camera_off"])
)
def test_the_table_follows_a_constraint_as_the_host_does(formula, stop):
    flown = mission(f"({formula}) & F[1,6] a & G[0,2] !b", targets={}, regions=REGIONS, stop=stop)
    constraints, first = begun(flown)
    table, generator = ConstraintTable(constraints, 2, CPU), torch.Generator().manual_seed(0)
    on_host, in_table = torch.full((1, 30), first), torch.full((1, 30), table.enter([first])[0])
    for _ in range(flown.horizon):
        bands = torch.randint(9, (1, 30, 2), generator=generator).clamp(max=5)
        expected, found = constraints.advance(on_host, bands), table.advance(in_table, bands)
        on_host, in_table = expected.number, found.number
        assert table.enter(on_host[0].tolist()) == in_table[0].tolist()
        torch.testing.assert_close(found[1:], expected[1:], rtol=0, atol=0)


def test_a_table_that_would_overflow_declines_for_good(monkeypatch):
    constraints, first = begun(mission("F[0,9] a & G[0,9] !b", targets={}, regions=REGIONS))
    assert ConstraintTable(constraints, 2, CPU).enter([first]) == [0]
    for moves in (2, 20):
        monkeypatch.setattr("torch_prstl.planning.tour.constraints.table.MOST_MOVES", moves)
        table = ConstraintTable(constraints, 2, CPU)
        assert table.enter([first]) is table.enter([first]) is None

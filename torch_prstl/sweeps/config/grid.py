"""A grid is a list of values for each of some keys. Its cells are their combinations, numbered and named here."""

import json
import math
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from torch_prstl.planning.settings import is_own, label

_LONGEST_VALUE, _LONGEST_NAME = 20, 60  # characters; four bytes for each still fit a file name

Grid = dict[str, list[Any]]


def count_cells(grid: Grid) -> int:
    return math.prod(map(len, grid.values()))


def cell_values(grid: Grid, index: int) -> dict[str, Any]:
    """Cells count from 0, and the last key changes fastest."""
    values = {}
    for key, choices in reversed(grid.items()):
        index, place = divmod(index, len(choices))
        values[key] = choices[place]
    return dict(reversed(values.items()))


def as_text(value: object) -> str:
    return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False).replace('"', "")


def value_text(key: str, value: object) -> str:
    return label(value) if key == "planner" and isinstance(value, Mapping) and is_own(value) else as_text(value)


def cell_name(grid: Grid, index: int) -> str:
    """Such as `07_alpha=0.5,beams=10`: the number, and what sets the cell apart. It can name a folder."""
    varied = {key: value for key, value in cell_values(grid, index).items() if len(grid[key]) > 1}
    parts = [f"{_short_key(key, varied)}={_short_value(key, value)}" for key, value in varied.items()]
    name = re.sub(r"[^\w=,.+\[\]-]+", "_", ",".join(parts))[:_LONGEST_NAME]
    return f"{index:0{len(str(count_cells(grid) - 1))}}_{name}".rstrip("_.")


def _short_key(key: str, others: Mapping[str, Any]) -> str:
    """The shortest ending that no other key has, and that is more than a list's index."""
    steps = key.split(".")
    for start in reversed(range(len(steps))):
        ending = ".".join(steps[start:])
        if not steps[start].isdecimal() and sum(f".{other}".endswith(f".{ending}") for other in others) == 1:
            return ending
    return key


def _short_value(key: str, value: object) -> str:
    is_file = isinstance(value, str) and (key == "mission" or key.endswith(".path"))
    text = Path(str(value)).stem if is_file else value_text(key, value).replace(", ", ",")
    return (re.sub(r"^[\w.]+[.:]", "", text) if key == "planner" else text)[:_LONGEST_VALUE]

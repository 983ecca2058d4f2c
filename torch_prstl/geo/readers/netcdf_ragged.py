"""NetCDF with all its positions along one dimension: which member and which time each belongs to.

GNOME and LADiM list the particles of each time in turn. The CF conventions list each trajectory in turn, or give each
position the index of its trajectory.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Int

from torch_prstl.inputs.cautions import warn
from torch_prstl.inputs.errors import MissionError
from torch_prstl.inputs.limits import MAX_FORECAST_POSITIONS

_BY_TIME, _BY_MEMBER = ("particle_count",), ("rowsize", "row_size")


class Rows(NamedTuple):
    ids: np.ndarray  # if they are whole numbers, they index the variables that have one value for each member
    times: Int[np.ndarray, " row"]  # these index the time variable


def is_ragged(variables: dict[str, Any], x: Any, time: Any) -> bool:
    return x.ndim == time.ndim == 1 and (
        x.dimensions == time.dimensions or _counts_by_time(variables, time) is not None
    )


def rows_of(variables: dict[str, Any], x: Any, time: Any, ids: Any) -> Rows:
    """`ids` is the variable that names the member at each position, if there is one."""
    if x.dimensions != time.dimensions:
        counts = _counts(_counts_by_time(variables, time), x)
        times = np.repeat(np.arange(len(counts)), counts)
        if ids is not None:
            return Rows(_stored(ids)[: len(times)], times)
        if len(set(counts[counts > 0])) > 1:
            raise _no_ids("a number of particles that changes")
        warn("it has no ids, so the particles are taken to be in the same order at every time")
        return Rows(np.arange(len(times)) % max(counts.max(initial=0), 1), times)
    for name, one in variables.items() if ids is None else ():
        if one.ndim == 1 and (getattr(one, "sample_dimension", "") in x.dimensions or name.lower() in _BY_MEMBER):
            counts = _counts(one, x)
            return Rows(np.repeat(np.arange(len(counts)), counts), np.arange(counts.sum()))
        if one.dimensions == x.dimensions and hasattr(one, "instance_dimension"):
            return Rows(_stored(one), np.arange(x.size))
    if ids is None:
        raise _no_ids("its trajectories end to end")
    return Rows(_stored(ids), np.arange(x.size))


def require_small(variable: Any) -> None:
    chunks = variable.chunking()
    if isinstance(chunks, list) and np.prod(chunks, dtype=float) > 4 * MAX_FORECAST_POSITIONS:
        raise MissionError("is stored in chunks past the size limit; write it again with smaller ones")
    if variable.size > MAX_FORECAST_POSITIONS:
        raise MissionError(
            f"has {variable.size:,} values of {variable.name}, past the limit of "
            f"{MAX_FORECAST_POSITIONS:,} positions; keep fewer"
        )


def _counts_by_time(variables: dict[str, Any], time: Any) -> Any:
    counters = (one for name, one in variables.items() if name in _BY_TIME or hasattr(one, "ragged_row_count"))
    return next((one for one in counters if one.dimensions == time.dimensions), None)


def _counts(variable: Any, x: Any) -> Int[np.ndarray, " run"]:
    require_small(variable)
    counts = np.ma.filled(variable[:], 0).astype(float)
    total = int(counts.sum())
    if (counts < 0).any() or total > x.size or (total < x.size and np.ma.count(x[total:])):
        raise MissionError(f"its {variable.name} adds up to {total:,}, but it has {x.size:,} positions; write it again")
    return counts.astype(int)


def _stored(variable: Any) -> np.ndarray:
    """An id may equal the default mark for missing data, as 255 does in a byte."""
    require_small(variable)
    return np.ma.getdata(variable[:])


def _no_ids(what: str) -> MissionError:
    return MissionError(f"has {what}, and no ids to tell them apart; name their variable with columns: {{id: …}}")

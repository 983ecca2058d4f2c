"""The text that the Leeway model and OpenDrift's `export_ascii` write: for each time, a block of particles."""

import io
import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from torch_prstl.geo.tracks import Tracks, from_rows, require_positions
from torch_prstl.inputs.errors import MissionError
from torch_prstl.inputs.limits import MAX_FORECAST_BYTES, MAX_TABLE_FIELDS
from torch_prstl.inputs.text import read_blocks
from torch_prstl.inputs.times import read_times

_OPENING = re.compile(r"nowDate[ \t]+nowTime")
_PARTICLES = re.compile(r"^[ \t]*id\s+lon\s+lat\s+state.*\n", re.MULTILINE)
_ACTIVE = 11


def read_leeway(file: Path) -> Tracks:
    dates, tables, most = [], [], 0
    for block in _blocks(file):
        dates.append(" ".join(block.split(None, 2)[:2]))
        tables.append(_particles(block, dates[-1]))
        require_positions(len(tables), most := max(most, len(tables[-1])))
    if not most:
        raise MissionError("is empty: it has no particles")
    rows, times = np.concatenate(tables), np.repeat(np.arange(len(tables)), list(map(len, tables)))
    ids, members = np.unique(rows[:, 0], return_inverse=True)
    stranded = np.zeros(len(ids), dtype=bool)
    stranded[members] = rows[:, 3] != _ACTIVE  # the latest state stands
    afloat = np.zeros(len(ids), dtype=int)
    np.maximum.at(afloat, members, times * (rows[:, 3] == _ACTIVE))
    is_ashore = stranded[members] & (times > afloat[members] + 1) & (afloat[members] > 0)
    rows[is_ashore, 1:3] = np.nan  # the file repeats where they stranded
    return replace(from_rows(rows[:, 1:3], members, times, read_times(dates, None)), stranded=stranded)


def _blocks(file: Path) -> Iterator[str]:
    """Each begins with its date and time."""
    text, has_begun = "", False
    for more in read_blocks(file, MAX_FORECAST_BYTES):
        first, *others = _OPENING.split(more)
        text += first
        if len(text) > 8 * MAX_TABLE_FIELDS:
            raise MissionError("has too many particles at one time; keep fewer")
        for other in others:
            yield from [text] * has_begun
            text, has_begun = other, True
    yield text


def _particles(block: str, date: str) -> np.ndarray:
    """Each one's id, longitude, latitude and state."""
    body = "".join(_PARTICLES.split(block, 1)[1:]).partition("#")[0]
    try:
        if not _PARTICLES.search(block):
            raise ValueError
        return np.loadtxt(io.StringIO(body), usecols=range(4), ndmin=2) if body.strip() else np.empty((0, 4))
    except ValueError:
        raise MissionError(f"the particles at {date[:40]} are cut short or damaged; export them again") from None

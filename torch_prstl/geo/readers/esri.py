"""ESRI ASCII grids, with the coordinate system in a .prj file beside them."""

import re
from pathlib import Path

import numpy as np
from jaxtyping import Float

from torch_prstl.geo.cells import is_nodata, require_size
from torch_prstl.geo.raster import Raster
from torch_prstl.inputs.errors import MissionError, shown
from torch_prstl.inputs.text import read_text, sidecar

_HEADER_LINE = re.compile(
    r"\s*(ncols|nrows|[xy]ll(?:corner|center)|cellsize|d[xy]|nodata_value)[^\S\n]+(\S+)", re.IGNORECASE
)
_BLOCK = re.compile(r".{1,1000000}\S*", re.DOTALL)
_DEFAULT_NODATA = -9999.0


def read_prj(file: Path) -> str | None:
    prj = sidecar(file, ".prj")
    return read_text(prj, 2**20).strip() if prj else None


def read_esri_grid(text: str, file: Path) -> Raster:
    header: dict[str, float] = {}
    end = 0
    while match := _HEADER_LINE.match(text, end):
        key, end = match[1].lower(), match.end()
        if key in header:
            raise MissionError(f"its header gives {key} twice; keep one")
        if key == "nodata_value" and not _is_float(match[2].replace(",", ".").replace("−", "-")):
            text = text[:end] + re.sub(rf"(?<!\S){re.escape(match[2])}(?!\S)", "nan", text[end:], flags=re.IGNORECASE)
            header[key] = np.nan
            continue
        header[key] = float(_numbers(match[2], text.count("\n", 0, end) + 1)[0])
    rows, columns = _count(header, "nrows"), _count(header, "ncols")
    require_size(rows, columns)
    width, height = (header[key] if key in header else _entry(header, "cellsize") for key in ("dx", "dy"))
    if not (width > 0 and height > 0):
        raise MissionError("its cellsize must be above 0")
    west, south = _edge(header, "x", width), _edge(header, "y", height)
    values = _numbers(text[end:], text.count("\n", 0, end) + 1)
    if len(values) != rows * columns:
        raise MissionError(f"its header promises {rows:,} × {columns:,} cells, but {len(values):,} follow")
    values[is_nodata(values, header.get("nodata_value", _DEFAULT_NODATA))] = np.nan
    transform = np.array([[width, 0, west], [0, -height, south + rows * height]])
    return Raster(values.reshape(rows, columns), transform, read_prj(file))


def _numbers(text: str, first_line: int) -> Float[np.ndarray, " value"]:
    """Read a block at a time: a Python string for every value at once would take gigabytes."""
    parts = [np.empty(0)]
    text = text.replace(",", ".").replace("−", "-")
    for block in _BLOCK.finditer(text):
        words = block[0].split()
        try:
            parts.append(np.array(words, dtype=float))
        except ValueError:
            word = next(word for word in words if not _is_float(word))
            line = first_line + text.count("\n", 0, text.find(word, block.start()))
            raise MissionError(f"line {line}: {shown(word)} is not a number") from None
    return np.concatenate(parts)


def _is_float(word: str) -> bool:
    try:
        float(word)
    except ValueError:
        return False
    return True


def _entry(header: dict[str, float], key: str) -> float:
    if key not in header:
        raise MissionError(f"its header lacks {key}; it needs ncols, nrows, xllcorner, yllcorner and cellsize")
    return header[key]


def _count(header: dict[str, float], key: str) -> int:
    count = _entry(header, key)
    if not (count >= 1 and count.is_integer()):
        raise MissionError(f"its {key} must be a whole number above 0, not {count:g}")
    return int(count)


def _edge(header: dict[str, float], axis: str, size: float) -> float:
    centre = header.get(f"{axis}llcenter")
    return _entry(header, f"{axis}llcorner") if centre is None else centre - size / 2

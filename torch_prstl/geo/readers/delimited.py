"""Rows and numbers from delimited text, as spreadsheets and scripts in any locale write them."""

import csv
import io
import math
import re
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from torch_prstl.inputs.errors import MissionError, shown
from torch_prstl.inputs.limits import MAX_TABLE_FIELDS

LONGEST_FIELD = 2**20  # of WKT
_DELIMITERS = "\t;|,"  # the comma last, as it may be a decimal mark
_MISSING = ("", "-", "na", "n/a", "#n/a", "nan", "null", "none", "nodata", "\\n")
_NUMERAL = re.compile(r"[-+]?[.,]?[0-9][0-9.,]*([eE][-+]?[0-9]+)?%?|[-+]?inf(inity)?", re.IGNORECASE)
_SPREADSHEET_ERROR = re.compile(r"#([A-Z/0]+[!?]|N/A)")
_SPACED_THOUSANDS = re.compile(r"(?<=[0-9])[ '’](?=[0-9]{3}(?![0-9]))")
_ANGLE = re.compile(r"[-NSEW]? ?[0-9][0-9.,°º˚ :'’′\"”″]{0,30}[NSEW]?")
# 1,234 may be a thousand and more, or one and a bit.
_GROUPED = {mark: re.compile(rf"[-+]?[1-9][0-9]{{0,2}}([{mark}][0-9]{{3}})+") for mark in ".,"}


class Row(NamedTuple):
    line: int
    fields: list[str]

    @property
    def is_comment(self) -> bool:
        return self.fields[0].startswith("#") and not _SPREADSHEET_ERROR.fullmatch(self.fields[0])


def read_rows(text: str) -> tuple[list[Row], str]:
    """The lines that are not blank, with their fields trimmed, and the delimiter."""
    declared = re.match(r'"?sep=(.)"?\n', text)
    delimiter = declared[1] if declared and declared[1] in _DELIMITERS else _delimiter(text)
    require_fields(spaced(text, delimiter).count(delimiter) + text.count("\n"))
    return trimmed(split(text, delimiter, 1), 1)[bool(declared) :], delimiter


def require_fields(count: int) -> None:
    if count > MAX_TABLE_FIELDS:
        raise MissionError(f"is past the limit of {MAX_TABLE_FIELDS:,} fields; use fewer points, or .npy for a grid")


def spaced(text: str, delimiter: str) -> str:
    return re.sub(r"[^\S\n]+", " ", text).replace(" \n", "\n") if delimiter == " " else text


def split(text: str, delimiter: str, first_line: int) -> list[list[str]]:
    reader = csv.reader(io.StringIO(spaced(text, delimiter)), delimiter=delimiter, skipinitialspace=True)
    usual = csv.field_size_limit()
    csv.field_size_limit(LONGEST_FIELD if "POLYGON" in text or "LINESTRING" in text else usual)
    try:
        return list(reader)
    except csv.Error:
        line = first_line + reader.line_num - 1
        raise MissionError(f"line {line}: a field is far too long; check its quotes") from None
    finally:
        csv.field_size_limit(usual)


def trimmed(records: list[list[str]], first_line: int) -> list[Row]:
    rows, line = [], first_line - 1
    for fields in records:
        line += 1 + "".join(fields).count("\n")
        rows.append(Row(line, [field.strip() for field in fields]))
    return [row for row in rows if row.fields not in ([], [""])]


def ragged(row: Row, model: Row) -> MissionError:
    return MissionError(
        f"line {row.line} has {len(row.fields)} fields, but line {model.line} has {len(model.fields)}; "
        "make them agree (decimal commas need semicolons between the fields)"
    )


def _delimiter(text: str) -> str:
    unquoted = re.sub(r'(?<![^\s,;|=])"[^"]*("|$)', "0", text[:100_000])
    whole = unquoted.rpartition("\n")[0] if text[100_000:] and "\n" in unquoted else unquoted
    lines = [line for line in whole.split("\n") if line.strip()[:1] not in ("", "#")]
    lines = lines[len(lines) // 2 :] or [""]  # titles come first, and may hold any punctuation
    return next((sign for sign in _DELIMITERS if 2 * sum(sign in line for line in lines) > len(lines)), " ")


def is_missing(field: str) -> bool:
    return field.lower() in _MISSING


def is_numeral(field: str) -> bool:
    return _NUMERAL.fullmatch(_tidy(field)) is not None


def _tidy(field: str) -> str:
    field = (
        unicodedata.normalize("NFKC", field)
        .replace("−", "-")
        .removeprefix("'")
        .removeprefix("=")
        .strip('"')
        .rstrip("°")
    )
    return _SPACED_THOUSANDS.sub("", field).replace(" %", "%")


def read_numbers(rows: Sequence[Row], delimiter: str) -> Float[np.ndarray, "row column"]:
    """Rows of equal length as numbers, with NaN for a missing value."""
    try:
        return np.array([row.fields for row in rows], dtype=float)
    except ValueError:
        pass
    spellings = dict.fromkeys(field for row in rows for field in row.fields)
    mark = _decimal_mark([_tidy(field) for field in spellings if is_numeral(field)], delimiter)
    values = {}
    for field in spellings:
        try:
            values[field] = _number(field, mark)
        except ValueError as error:
            line = next(row.line for row in rows if field in row.fields)
            cause = error if isinstance(error, MissionError) else "is not a number; correct or remove it"
            raise MissionError(f"line {line}: {shown(field)} {cause}") from None
    return np.array([[values[field] for field in row.fields] for row in rows])


def _decimal_mark(numerals: list[str], delimiter: str) -> str | None:
    """The mark that the file uses for decimals, where some number or the delimiter settles it."""
    marks = set()
    for numeral in numerals:
        mark = numeral[max(numeral.rfind("."), numeral.rfind(","))]
        if mark in ".," and not _GROUPED[mark].fullmatch(numeral):
            marks.add(mark)
    if not marks and delimiter == ";" and any("," in numeral for numeral in numerals):
        return ","
    return marks.pop() if len(marks) == 1 else None


def _number(field: str, mark: str | None) -> float:
    if is_missing(field):
        return math.nan
    numeral = _tidy(field)
    scale = 0.01 if numeral.endswith("%") else 1
    numeral = numeral.removesuffix("%")
    if mark is None and _GROUPED[","].fullmatch(numeral):
        raise MissionError("may have a decimal comma or a thousands comma; write it without the comma")
    if mark is not None:
        grouping = "," if mark == "." else "."
        whole, point, fraction = numeral.partition(mark)
        if _GROUPED[grouping].fullmatch(whole):
            numeral = whole.replace(grouping, "") + point + fraction
    return float(numeral.replace(",", ".")) * scale


def read_angle(field: str, hemispheres: str) -> float | None:
    """Degrees with minutes or a hemisphere, as in 51° 06.5' N. The second of `hemispheres` is negative."""
    text = re.sub(r"(?<=[0-9])-", " ", field.strip().upper().replace("−", "-"))
    letters, numerals = re.findall("[A-Z]", text), re.findall(r"[0-9]+(?:[.,][0-9]+)?", text)
    if not _ANGLE.fullmatch(text) or len(letters) > 1 or not (letters or numerals[1:]) or numerals[3:]:
        return None
    parts = [float(numeral.replace(",", ".")) for numeral in numerals]
    if not set(letters) <= set(hemispheres) or max(parts[1:], default=0) >= 60 or (letters and "-" in text):
        return None
    return sum(part / 60**at for at, part in enumerate(parts)) * (-1 if {"-", hemispheres[1]} & set(text) else 1)

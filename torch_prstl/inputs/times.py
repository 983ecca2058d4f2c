"""Dates and times, as seconds since 1970 in UTC; and times without a date, as plain seconds."""

import re
import unicodedata
from collections.abc import Sequence
from contextlib import suppress
from datetime import UTC, date, datetime
from typing import NamedTuple

import numpy as np
from dateutil import parser
from jaxtyping import Float

from torch_prstl.inputs.cautions import warn
from torch_prstl.inputs.errors import MissionError, shown

UNITS = {
    **dict.fromkeys(("ms", "millisecond", "milliseconds"), 1e-3),
    **dict.fromkeys(("s", "sec", "secs", "second", "seconds"), 1.0),
    **dict.fromkeys(("min", "mins", "minute", "minutes"), 60.0),
    **dict.fromkeys(("h", "hr", "hrs", "hour", "hours"), 3600.0),
    **dict.fromkeys(("d", "day", "days"), 86400.0),
}
# A count of seconds past the first is a date; past the others, one in milli-, micro- or nanoseconds.
_DATED, _FINER = 1e8, (1e11, 1e14, 1e17)
_SERIAL_OF_1970 = 25_569
_CLOCK = re.compile(r"(?:(\d+) days?,? )?(\d+):([0-5]\d)(?::([0-5]\d(?:[.,]\d+)?))?")
_YEAR_LAST = re.compile(r"(\d\d?)([./-])(\d\d?)\2(?:\d\d){1,2}\b")
_COMPACT = re.compile(r"((?:19|20)\d{6})(\d{4}|\d{6})")
_UNLIKE_DEFAULTS = datetime(2000, 1, 1), datetime(2004, 3, 2)


class Clock(NamedTuple):
    seconds: Float[np.ndarray, " time"]
    is_dated: bool

    def shown(self, seconds: float) -> str:
        if self.is_dated:
            with suppress(OverflowError, ValueError, OSError):
                return f"{datetime.fromtimestamp(round(seconds), UTC):%Y-%m-%dT%H:%M:%SZ}"
        return f"{seconds:,.10g} s"

    def span(self) -> str:
        return f"from {self.shown(self.seconds.min())} to {self.shown(self.seconds.max())}"


def moment(value: object) -> str | float:
    """One time, in the form in which a mission keeps it."""
    if isinstance(value, bool) or not isinstance(value, str | int | float | date):
        raise MissionError(f"must be a date and time such as 2026-05-01T06:00:00Z, not {shown(value)}")
    clock = read_times([str(value)], 1.0)
    seconds = float(clock.seconds[0])
    return clock.shown(seconds) if clock.is_dated and seconds.is_integer() else seconds


def read_times(spellings: Sequence[str], unit: float | None) -> Clock:
    """`unit` is that of bare numbers, in seconds. A time of no stated zone is UTC."""
    texts = [unicodedata.normalize("NFKC", spelling).strip().removeprefix("'") for spelling in spellings]
    texts = [f"{match[1]}T{match[2]}" if (match := _COMPACT.fullmatch(text)) else text for text in texts]
    try:
        numbers = np.array([text.replace(",", ".") for text in texts], dtype=float)
    except ValueError:
        if all(clocks := [_CLOCK.fullmatch(text) for text in texts]):
            parts = [[part.replace(",", ".") for part in clock.groups("0")] for clock in clocks if clock]
            return Clock(np.array(parts, dtype=float) @ [86400, 3600, 60, 1], False)
        day_first = _is_day_first(texts)
        return Clock(np.array([_dated(text, day_first) for text in texts]), True)
    if not np.isfinite(numbers).all():
        raise MissionError("a time is not a finite number; correct or remove it")
    if unit is None and 36_000 < numbers.min() < 73_000 and np.ptp(numbers) < 30 and (numbers % 1).any():
        warn("its times look like a spreadsheet's, and are read as days since 1899-12-30")
        return Clock(((numbers - _SERIAL_OF_1970) * UNITS["day"]).round(), True)
    seconds = numbers * (unit or 1e-3 ** sum(numbers.min() > least for least in _FINER))
    if unit is None and seconds.min() < _DATED:
        warn("its times have no unit, so they are taken as seconds; if they are not, head them as in `time (h)`")
    return Clock(seconds, bool(seconds.min() >= _DATED))


def _is_day_first(texts: Sequence[str]) -> bool:
    dates = [match for text in texts if (match := _YEAR_LAST.match(text))]
    if any(match[2] == "." or int(match[1]) > 12 for match in dates):
        return True
    unsure = [match[0] for match in dates if int(match[1]) != int(match[3])]
    if unsure and all(int(match[3]) <= 12 for match in dates):
        raise MissionError(f"the date {unsure[0]} may have the day or the month first; write it as in 2026-05-01")
    return False


def _dated(text: str, day_first: bool) -> float:
    try:
        found = datetime.fromisoformat(text)
    except ValueError:
        found = _parsed(text, day_first)
    return found.replace(tzinfo=found.tzinfo or UTC).timestamp()


def _parsed(text: str, day_first: bool) -> datetime:
    # dateutil reads UTC+2 as two hours behind, as POSIX does and nobody else.
    plain = re.sub(r"(UTC|GMT)(?=[-+])", "", text[:100])
    with suppress(ValueError, OverflowError):
        one, other = (parser.parse(plain, default=day, dayfirst=day_first, tzinfos=_zone) for day in _UNLIKE_DEFAULTS)
        if one == other:  # or else a part of the date is missing
            return one
    raise MissionError(f"{shown(text)} is not a date and time; write it as in 2026-05-01T06:00:00+02:00")


def _zone(name: str | None, offset: int | None) -> int | None:
    if name and offset is None:  # abbreviations such as CST name several zones
        raise ValueError(name)
    return offset

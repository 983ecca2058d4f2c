"""What may stand as a name, a window or a bound, whether the formula was typed or built in Python."""

import math
import re
from numbers import Real
from typing import Any

from torch_prstl.inputs.limits import MAX_LEVEL, MAX_NAME_LENGTH, MAX_WINDOW
from torch_prstl.inputs.text import composed

RELATIONS = ("<", "<=", ">", ">=", "=")
Steps = int | float  # a whole number, or infinity

# Words that are operators in any letter case, with their token in the grammar.
KEYWORDS = {
    "not": "NOT",
    "and": "AND",
    "or": "OR",
    "implies": "IMPLIES",
    "eventually": "EVENTUALLY",
    "always": "ALWAYS",
    "globally": "ALWAYS",
    "until": "UNTIL",
    "true": "TRUE",
    "false": "FALSE",
    "pmax": "PMAX",
    "pmin": "PMIN",
}
# These are operators only between two operands, and names anywhere else. Single letters must be capitals.
INFIXES = {
    "U": "UNTIL",
    "stronguntil": "UNTIL",
    "W": "UNLESS",
    "unless": "UNLESS",
    "weakuntil": "UNLESS",
    "R": "RELEASE",
    "V": "RELEASE",
    "release": "RELEASE",
    "iff": "IFF",
    "equivalent": "IFF",
    "xor": "XOR",
}
_JOINERS = "\u200c\u200d"  # ordinary spelling in Persian and in Indic scripts


class FormulaError(ValueError):
    """A formula cannot be read, built or evaluated."""


def folded(word: str) -> str:
    """A word as the tables of operators have it."""
    return word.lower() if word[1:] else word


def stray_character(word: str) -> int | None:
    """The index of the first character that no name may hold in that place."""
    for index, character in enumerate(word):
        if not (character.isidentifier() or (index and (f"_{character}".isidentifier() or character in _JOINERS))):
            return index
    return None


def checked_name(name: object) -> str:
    """The name in NFC, so that an accent is the same however it was typed."""
    if not isinstance(name, str):
        raise FormulaError(f"a name must be text, not {type(name).__name__}")
    name = composed(name)
    if len(name) > MAX_NAME_LENGTH:
        raise FormulaError(f"the name {name[:20]!r}… is past the limit of {MAX_NAME_LENGTH} characters")
    if not name or stray_character(name) is not None:
        raise FormulaError(f"{name!r} cannot be a name; use letters, digits and _, and start with a letter")
    if name.lower() in KEYWORDS:
        raise FormulaError(f"{name!r} is a word of the formula language; choose another name")
    return str(name)


def checked_signal(text: object) -> str:
    """A name, or `name@drone`."""
    return "@".join(map(checked_name, text.split("@", 1) if isinstance(text, str) else [text]))


def checked_quantity(quantity: object) -> str:
    """A signal's name or `distance(name)`, with any `@drone` after it."""
    distance = re.fullmatch(r"distance\s*\(\s*(.*?)\s*\)(@.*)?", quantity) if isinstance(quantity, str) else None
    if not distance:
        return checked_signal(quantity)
    subject, at, drone = checked_signal(distance[1] + (distance[2] or "")).partition("@")
    return f"distance({subject}){at}{drone}"


def common(text: str) -> str:
    """A name or a quantity without the drone that it speaks of."""
    return text.partition("@")[0]


def checked_level(level: Any) -> float:
    if not (_is_number(level) and abs(level) <= MAX_LEVEL):
        raise FormulaError(f"a predicate compares with a number within ±{MAX_LEVEL:g}, not {level!r}")
    return float(level) + 0.0


def checked_window(start: Any, end: Any) -> tuple[int, Steps]:
    """An end of infinity leaves the window unbounded."""
    is_open = _is_number(end) and end == math.inf
    for step in (start,) if is_open else (start, end):
        if _is_number(step) and step > MAX_WINDOW:
            raise FormulaError(f"the window is past the limit of {MAX_WINDOW:,} steps")
        if not (_is_number(step) and step >= 0 and step == int(step)):
            raise FormulaError(f"a window is two whole numbers of steps, 0 or more; {step!r} is not one")
    start, end = int(start), math.inf if is_open else int(end)
    if start > end:
        raise FormulaError(f"the window [{start},{end}] ends before it starts; did you mean [{end},{start}]?")
    return start, end


def checked_bound(bound: Any) -> float:
    if not (_is_number(bound) and 0 <= bound <= 1):
        raise FormulaError(f"P compares with a probability from 0 to 1, not {bound!r}")
    return abs(float(bound))  # -0.0 would print with its sign


def _is_number(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)

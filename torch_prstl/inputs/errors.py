"""The errors that bad input raises, and the pieces that their messages are made of."""

import reprlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from difflib import get_close_matches
from importlib import import_module
from numbers import Integral
from types import ModuleType

_MOST_LISTED = 12


class MissionError(ValueError):
    """A mission, or a file that it names, cannot be used."""


class KeyProblem(MissionError):
    """A fault under `key`, which is relative to the section being checked."""

    def __init__(self, key: str, problem: str) -> None:
        super().__init__(key, problem)
        self.key, self.problem = key, problem

    def __str__(self) -> str:
        return f"{self.key}: {self.problem}"


@contextmanager
def under(key: str) -> Iterator[None]:
    try:
        yield
    except MissionError as error:
        raise KeyProblem(key, str(error)) from None


def suggest(word: object, choices: Iterable[str]) -> str:
    """The likeliest of `choices` as a question, or else a list of them."""
    by_spelling = {choice.lower(): choice for choice in choices}
    typed = str(word).lower()[:100]
    close = get_close_matches(typed, by_spelling, n=1) or [c for c in by_spelling if typed and c.startswith(typed)]
    if close:
        return f"did you mean {by_spelling[close[0]]!r}?"
    listed = list(by_spelling.values())
    return f"choose from {', '.join(listed[:_MOST_LISTED])}{', …' if listed[_MOST_LISTED:] else ''}"


def shown(value: object) -> str:
    """A value as a message quotes it: short, and in YAML's words."""
    if value is None:
        return "empty"
    if isinstance(value, int) and value.bit_length() > 64:
        return "a number this large"
    return str(value).lower() if isinstance(value, bool) else reprlib.repr(value)


def geo_library(name: str, purpose: str) -> ModuleType:
    try:
        return import_module(name)
    except ImportError:
        remedy = 'pip install ".[geo]" in the clone, or pip install rasterio pyproj shapely pyogrio netCDF4'
        raise MissionError(f"{purpose} needs {name}; install the geo extra: {remedy}") from None


def require_count(key: str, value: object, least: int | None = 1, most: int | None = None) -> None:
    """Refuse anything but a whole number in range."""
    if isinstance(value, bool) or not isinstance(value, Integral) or (least is not None and int(value) < least):
        bound = "" if least is None else f" of at least {least}"
        raise ValueError(f"{key}: must be a whole number{bound}, not {value!r}")
    if most is not None and int(value) > most:
        raise ValueError(f"{key}: {value:,} is past the limit of {most:,}")


def explain(error: BaseException) -> str:
    """An error and its notes, without a traceback."""
    if isinstance(error, OSError) and error.filename:
        message = f"{error.filename}: {error.strerror}"
    else:
        message = "out of memory" if isinstance(error, MemoryError) else str(error).split("\nConfig search path:")[0]
    return "\n".join(filter(None, [message.strip(), *getattr(error, "__notes__", ())]))

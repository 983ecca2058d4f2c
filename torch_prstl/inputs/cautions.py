"""Warnings about what is being loaded. They can be gathered, to be kept with it and shown again."""

import logging
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from itertools import islice

_LOG = logging.getLogger(__name__)
_GATHERED: ContextVar[list[str] | None] = ContextVar("cautions", default=None)
_MOST_NAMED = 5


def warn(message: str) -> None:
    """It is logged, unless it is being gathered."""
    if (found := _GATHERED.get()) is None:
        _LOG.warning("%s", message)
    else:
        found.append(message)


@contextmanager
def gathered(pass_on: Callable[[str], object] | None = None) -> Iterator[list[str]]:
    """Each is given to `pass_on` at the end, even after an error."""
    found: list[str] = []
    token = _GATHERED.set(found)
    try:
        yield found
    finally:
        _GATHERED.reset(token)
        for message in dict.fromkeys(found) if pass_on else ():
            pass_on(message)  # type: ignore[misc]


def some_of(names: Iterable[str], most: int = _MOST_NAMED) -> str:
    """The first few, and how many more there are."""
    rest = iter(names)
    first, more = ", ".join(islice(rest, most)), sum(1 for _ in rest)
    return f"{first} and {more:,} more" if more else first


def percent(share: float) -> str:
    """Never rounded to none or to all."""
    return "over 99.9%" if 0.999 < share < 1 else f"{100 * share:.{2 if share < 0.1 else 3}g}%"

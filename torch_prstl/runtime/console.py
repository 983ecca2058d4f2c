"""The terminal: results on standard output, notices and progress on standard error."""

import logging
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from threading import Timer

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn, TimeRemainingColumn

LOGGER = logging.getLogger("torch_prstl")
_STDERR = Console(stderr=True, markup=False, highlight=False, emoji=False, soft_wrap=True)


class _Notices(logging.Handler):
    """Prints each notice once, however many batches raise it. A `quiet` one is left to the log file."""

    def __init__(self) -> None:
        super().__init__(logging.INFO)
        self._said: set[str] = set()

    def emit(self, record: logging.LogRecord) -> None:
        message = record.getMessage()
        if message not in self._said and not hasattr(record, "quiet"):
            self._said.add(message)
            _STDERR.print(message if record.levelno == logging.INFO else f"{record.levelname.lower()}: {message}")


@contextmanager
def handling(handler: logging.Handler) -> Iterator[None]:
    level = LOGGER.level
    LOGGER.setLevel(logging.INFO)
    LOGGER.addHandler(handler)
    try:
        yield
    finally:
        LOGGER.removeHandler(handler)
        LOGGER.setLevel(level)
        handler.close()


@contextmanager
def notices() -> Iterator[None]:
    with handling(_Notices()):
        yield


@contextmanager
def log_file(path: Path) -> Iterator[None]:
    handler = logging.FileHandler(path, encoding="utf-8", errors="backslashreplace", delay=True)
    handler.setFormatter(logging.Formatter("%(asctime)s %(levelname)s %(message)s"))
    with handling(handler):
        yield


@contextmanager
def progress_bar(total: int, delay: float = 0.0) -> Iterator[Callable[[float], None]]:
    """Yields a function that moves the bar on by a number of episodes. Work of less than `delay` seconds shows none."""
    columns = TextColumn(f"Episodes to fly: {total:,}"), BarColumn(), TaskProgressColumn()
    times = TimeElapsedColumn(), TimeRemainingColumn()
    progress = Progress(*columns, *times, console=_STDERR, refresh_per_second=4, redirect_stdout=sys.stdout.isatty())
    task = progress.add_task("", total=total)
    timer = Timer(delay, progress.start)
    timer.start()
    if not delay:
        timer.join()
    try:
        yield lambda episodes: progress.advance(task, episodes)
        progress.update(task, completed=total)
    finally:
        timer.cancel()
        timer.join()
        if progress.live.is_started:
            progress.stop()


def print_facts(facts: Mapping[str, object]) -> None:
    """Two columns, never wrapped, so that a path or a formula can be copied."""
    width = max(map(len, facts))
    for name, value in facts.items():
        print(f"{name:<{width}}  {value}".replace("\n", "\n" + " " * (width + 2)))

"""Brings what the jobs of a scheduler print to the terminal from which they were launched.

A job's own output goes to the scheduler's log. So it leaves a copy in the folder, for the launching command to print.
"""

import io
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout, suppress
from pathlib import Path
from typing import Any

from torch_prstl.runtime.files import write_text

_COPY = ".printed_by_job_"


def is_remote(hydra: Any) -> bool:
    """Whether the launcher in Hydra's config runs jobs away from this terminal."""
    return "submitit" in hydra.launcher._target_


@contextmanager
def leaving_a_copy(folder: Path, job: int) -> Iterator[None]:
    printed = io.StringIO()
    try:
        with redirect_stdout(printed):
            yield
    finally:
        print(printed.getvalue(), end="")
        if printed.getvalue():
            with suppress(OSError):  # it is still in the log
                write_text(folder / f"{_COPY}{job:06}", printed.getvalue())


def take_copies(folder: Path) -> str:
    """In the order of the jobs. Shards that end together may both have printed the closing table."""
    texts = []
    for path in sorted(folder.glob(f"{_COPY}*")):
        with suppress(FileNotFoundError):
            texts.append(path.read_text("utf-8"))
            path.unlink()
    return "\n".join(dict.fromkeys(texts))

"""Tells the user how to go on after an error that is no fault of the input."""

import shlex
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from torch_prstl.runtime.stops import scheduler_stop
from torch_prstl.sweeps.storage.record import STUDY_FILE

_KEPT = "Finished work is kept."


@contextmanager
def resumable(folder: Path) -> Iterator[None]:
    try:
        yield
    except (Exception, KeyboardInterrupt) as error:
        stop = with_way_to_resume(error, folder)
        if stop is error:
            raise
        raise stop from None


def with_way_to_resume(error: BaseException, folder: Path) -> BaseException:
    stop = scheduler_stop(error) or error
    is_said = any(note.startswith(_KEPT) for note in getattr(stop, "__notes__", ()))
    if isinstance(stop, OSError | KeyboardInterrupt) and not is_said and (folder / STUDY_FILE).exists():
        stop.add_note(f"{_KEPT} To resume, run the same command with hydra.run.dir={shlex.quote(str(folder))}")
    return stop

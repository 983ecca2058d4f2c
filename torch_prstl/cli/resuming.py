"""Tells the user how to go on after an error that is no fault of the input."""

import re
import shlex
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NoReturn

from torch_prstl.runtime.stops import scheduler_stop
from torch_prstl.sweeps.storage.record import STUDY_FILE

_KEPT = "Finished work is kept."


@contextmanager
def resumable(folder: Path) -> Iterator[None]:
    try:
        yield
    except (Exception, KeyboardInterrupt) as error:
        raise_with_way_to_resume(error, folder)


def raise_with_way_to_resume(error: BaseException, folder: Path) -> NoReturn:
    if stop := scheduler_stop(error):
        # submitit appends the job's whole log.
        stop = TimeoutError(re.split(r"\n(?:No )?error stream", str(stop), flags=re.IGNORECASE)[0])
    shown = stop or error
    is_said = any(note.startswith(_KEPT) for note in getattr(shown, "__notes__", ()))
    if isinstance(shown, OSError | KeyboardInterrupt) and not is_said and (folder / STUDY_FILE).exists():
        shown.add_note(f"{_KEPT} To resume, run the same command with hydra.run.dir={shlex.quote(str(folder))}")
    if stop:
        raise stop from None
    raise error

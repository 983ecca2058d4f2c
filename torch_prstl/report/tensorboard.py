"""What TensorBoard shows. Event files are written whole: no thread for each run, no doubled curves after a resume."""

import hashlib
import io
import struct
import time
from collections import defaultdict
from collections.abc import Iterable, Mapping
from contextlib import suppress
from itertools import count
from pathlib import Path
from typing import Any

import google_crc32c
from PIL import Image
from tensorboard.backend.event_processing.event_file_loader import RawEventFileLoader
from tensorboard.compat.proto.event_pb2 import Event
from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.plugins.hparams.summary_v2 import hparams_pb

from torch_prstl.report.calibration import Calibration
from torch_prstl.report.curves import figures, score_curves, share_curves
from torch_prstl.runtime.files import atomic
from torch_prstl.sweeps.batches import Outline
from torch_prstl.sweeps.config.design import LABEL, Grid
from torch_prstl.sweeps.config.names import value_text
from torch_prstl.sweeps.config.study import Study
from torch_prstl.sweeps.storage.results import Results

_FILES = "events.out.tfevents.*.torch_prstl"


class Events:
    """All that one TensorBoard run shows."""

    def __init__(self) -> None:
        self._steps: defaultdict[int, Summary] = defaultdict(Summary)

    def add_curve(self, tag: str, values: Iterable[float], description: str = "", steps: Iterable[int] = ()) -> None:
        for at, (step, value) in enumerate(zip(steps or count(), values, strict=False)):
            entry = self._steps[step].value.add(tag=tag, simple_value=value)
            if description and at == 0:
                entry.metadata.summary_description = description

    def add_image(self, tag: str, encoded: bytes, step: int = 0) -> None:
        """`encoded` is a PNG or a GIF."""
        width, height = Image.open(io.BytesIO(encoded)).size
        image = Summary.Image(width=width, height=height, colorspace=3, encoded_image_string=encoded)
        self._steps[step].value.add(tag=tag, image=image)

    def add_hparams(self, settings: Mapping[str, str | int | float], name: str) -> None:
        # With no experiment summary, TensorBoard takes its columns from every run instead of from the first.
        self._steps[0].MergeFrom(hparams_pb(settings, trial_id=name))

    def write(self, path: Path) -> None:
        """To an `event_file`, which takes the place of any earlier one."""
        now = time.time()
        with atomic(path) as file:
            file.write(_record(Event(wall_time=now, file_version="brain.Event:2")))
            for step, summary in sorted(self._steps.items()):
                file.write(_record(Event(wall_time=now, step=step, summary=summary)))
        for other in set(path.parent.glob(_FILES)) - {path}:
            other.unlink(missing_ok=True)


def _record(event: Event) -> bytes:
    """In the TFRecord format. TensorBoard's own writer takes its checksums in pure Python, which is slow."""
    data = event.SerializeToString()
    length = struct.pack("<Q", len(data))
    return length + _masked_checksum(length) + data + _masked_checksum(data)


def _masked_checksum(data: bytes) -> bytes:
    checksum = google_crc32c.value(data)
    rotated = checksum >> 15 | checksum << 17
    return struct.pack("<I", (rotated + 0xA282EAD8) & 0xFFFFFFFF)


def event_file(folder: Path, episodes: int, contents: object) -> Path:
    """New contents get a new name, since a TensorBoard that is running never reads a file again."""
    stamp = hashlib.sha256(repr(contents).encode()).hexdigest()[:8]
    return folder / f"events.out.tfevents.{episodes:010}.{stamp}.torch_prstl"


def stored_images(folder: Path, tag: str) -> dict[int, bytes]:
    """Those in the folder's event file, by step."""
    events = (Event.FromString(raw) for path in folder.glob(_FILES) for raw in RawEventFileLoader(str(path)).Load())
    return {
        one.step: each.image.encoded_image_string for one in events for each in one.summary.value if each.tag == tag
    }


def remove_renamed_runs(folder: Path, names: Mapping[int, str]) -> None:
    """A cell's name may change when the sweep is extended, and TensorBoard would show it twice."""
    for path in folder.glob(f"*/{_FILES}"):
        number = path.parent.name.partition("_")[0]
        if number.isdecimal() and names.get(int(number), path.parent.name) != path.parent.name:
            path.unlink(missing_ok=True)
            with suppress(OSError):  # the user has put something there
                path.parent.rmdir()


class CellEvents:
    """Makes the figures and curves of each cell of a study."""

    def __init__(self, study: Study, outlines: Mapping[int, Outline], jobs: Grid) -> None:
        """`jobs` has the values that each key takes in the other jobs of a multirun."""
        self._study = study
        self._outlines = outlines
        # TensorBoard gives a column one type, and hides the cells whose values are of another.
        columns = {key: study.all_values(key) for key in study.settings | study.design.choices}
        columns |= {key: values for key, values in jobs.items() if key not in study.design.choices}
        self._numeric = {key for key, values in columns.items() if _are_numbers(values)}

    def hparams(self, index: int, verdict: str | None) -> dict[str, Any]:
        values = self._study.values(index)
        shown = {key: value if key in self._numeric else value_text(key, value) for key, value in values.items()}
        shown |= {LABEL: self._study.design.label(index), "verdict": verdict}
        return {key: value for key, value in sorted(shown.items()) if value is not None}

    def of(self, index: int, results: Results, name: str, verdict: str | None = None) -> Events:
        events = Events()
        events.add_hparams(self.hparams(index, verdict), name)
        for tag, value in figures(results).items():
            events.add_curve(tag, [value])
        outline = self._outlines[index]
        for curve in (*score_curves(outline, results), *share_curves(outline, results)):
            events.add_curve(curve.tag, curve.values.tolist(), curve.title)
        if calibration := Calibration.of(results):
            events.add_curve("summary/calibration_error", [calibration.error])
            scores, rates, _ = calibration.points()
            about = "Of the steps with this score, in percent, the share whose episodes succeeded"
            events.add_curve("calibration/success_by_score", rates, about, (100 * scores).astype(int).tolist())
        return events


def _are_numbers(values: Iterable[object]) -> bool:
    """Among numbers a null is left blank, so that the column still sorts by size."""
    given = [value for value in values if value is not None]
    return bool(given) and all(type(value) in (int, float) and abs(value) < 2**53 for value in given)  # type: ignore[arg-type]

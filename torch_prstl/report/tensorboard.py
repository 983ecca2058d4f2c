"""What TensorBoard shows. Event files are written whole: no thread for each run, no doubled curves after a resume."""

import hashlib
import io
import time
from collections import defaultdict
from collections.abc import Iterable, Mapping
from itertools import count
from pathlib import Path

from PIL import Image
from tensorboard.backend.event_processing.event_file_loader import RawEventFileLoader
from tensorboard.compat.proto.event_pb2 import Event
from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.plugins.hparams.summary_v2 import hparams_pb
from tensorboard.summary.writer.record_writer import RecordWriter

from torch_prstl.logic.parts import mission_parts
from torch_prstl.logic.structure import mission_conjuncts
from torch_prstl.mission.schema import Mission
from torch_prstl.report.calibration import Calibration
from torch_prstl.report.intervals import rate
from torch_prstl.runtime.files import atomic
from torch_prstl.sweeps.config.grid import Grid, value_text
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
            records = RecordWriter(file)
            records.write(Event(wall_time=now, file_version="brain.Event:2").SerializeToString())
            for step, summary in sorted(self._steps.items()):
                records.write(Event(wall_time=now, step=step, summary=summary).SerializeToString())
        for other in set(path.parent.glob(_FILES)) - {path}:
            other.unlink(missing_ok=True)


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


class CellEvents:
    """Makes for each cell of a study the events worth laying over those of the others."""

    def __init__(self, study: Study, jobs: Grid) -> None:
        """`jobs` has the values that each key takes in the other jobs of a multirun."""
        self._study = study
        # TensorBoard gives a column one type, and hides the cells whose values are of another.
        columns = {key: [value] for key, value in study.settings.items()} | jobs | study.grid
        self._numeric = {key for key, values in columns.items() if _are_numbers(values)}

    def of(self, index: int, results: Results, name: str) -> Events:
        events, values = Events(), self._study.values(index)
        shown = {key: value if key in self._numeric else value_text(key, value) for key, value in values.items()}
        events.add_hparams({key: value for key, value in shown.items() if value is not None}, name)
        outcome = *rate(results.total("success"), results.episodes), results.mean("steps")
        for tag, value in zip(("success_rate", "success_low", "success_high", "time_to_finish"), outcome, strict=True):
            events.add_curve(f"summary/{tag}", [value])
        events.add_curve("satisfaction/mean", results.mean_curve("satisfaction"), "The plan's score, then the verdict")
        events.add_curve("progress/finished", results.mean_curve("finished"), "The share of episodes that have ended")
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


def add_details(events: Events, mission: Mission, results: Results) -> None:
    """The curves that only a plain run shows."""
    events.add_curve("satisfaction/std", results.satisfaction_std(), "The standard deviation over episodes")
    for number, curve in enumerate(results.singles):
        events.add_curve(f"satisfaction/episode_{number}", curve)
    for index, conjunct in enumerate(mission_conjuncts(mission.formula)):
        events.add_curve(f"conjunct/{index + 1}: {str(conjunct)[:80]}", results.mean_curve(f"conjunct_{index}"))
    for part in mission_parts(mission.formula):
        if (curve_name := f"part_{part.number}") in results.sums:
            events.add_curve(f"conjunct/{part.number}: {str(part.formula)[:80]}", results.mean_curve(curve_name))
    for index, name in enumerate(mission.targets):
        events.add_curve(f"belief_spread/{name}", results.mean_curve(f"spread_{index}"), "Root mean square radius, m")
    events.add_curve("progress/planning_seconds", results.sums["planning_seconds"], "For all episodes, at each step")

"""One episode in pictures, with what its route was worth."""

import logging
from typing import Any

import torch

from torch_prstl.mission.schema import Mission
from torch_prstl.models.world import locates
from torch_prstl.report.outputs import Outputs
from torch_prstl.report.pictures.canvas import spaced_indices
from torch_prstl.report.pictures.episode import Film, Moment, draw_episode
from torch_prstl.runtime.console import print_facts
from torch_prstl.simulation.logbook import Logbook
from torch_prstl.simulation.retrace import retrace
from torch_prstl.simulation.route import judge_flight
from torch_prstl.simulation.simulator import Episode, simulate
from torch_prstl.sweeps.batches import Batch, Schedule, Span
from torch_prstl.sweeps.config.study import Cell, Study
from torch_prstl.sweeps.provenance import differences, models_differ
from torch_prstl.sweeps.storage.store import ResultStore, StoredEpisode
from torch_prstl.sweeps.worker import Recorded

ROUTE_FIGURES = ("route_probability", "route_standard_error", "paper_score")
_MOST_FRAMES = 48
_ROUTE_SAMPLES = 20_000
_LOG = logging.getLogger(__name__)


def recover(
    cell: Cell, number: int, stored: StoredEpisode | None, group: Batch, device: torch.device
) -> tuple[Recorded, bool]:
    """An episode from its logbook, or flown afresh if it has none; and whether that ends as the stored one does."""
    episode = Episode(cell.mission, cell.seed, number)
    # Compiled and eager code round differently, so this takes the path that the run takes.
    compile = stored.compiled if stored else device.type in group.compiled_on
    options: dict[str, Any] = {"particles": cell.particles, "device": device, "compile": compile, "ignore": cell.ignore}
    if stored and stored.logbook:
        changes = differences([stored.code, group.code])
        if changes:
            _LOG.warning(
                "episode %d was flown by other code (%s). Its route and sightings are as flown; the beliefs and the "
                "hidden targets are worked out by today's code, and no plans are drawn",
                number,
                "; ".join(changes),
            )
        return Recorded(*retrace(episode, stored.logbook, None if changes else cell.planner, **options)), True
    flights = simulate([episode], cell.planner, record=[0], **options)
    columns = ("success", "steps", "candidates")
    alike = not stored or all(stored.columns[name] == getattr(flights, name) for name in columns)
    return Recorded(Logbook.of(flights, 0), flights.frames[0]), alike


def draw(cell: Cell, number: int, recorded: Recorded, outputs: Outputs, stem: str) -> Film:
    """To `stem`.png and `stem`.gif."""
    logbook, frames = recorded
    assert logbook.poses is not None
    moments, reported = [], torch.stack([frame.reported for frame in frames]).permute(2, 0, 1, 3)
    for frame in (frames[index] for index in spaced_indices(len(frames), _MOST_FRAMES)):
        state = f"satisfaction {logbook.scores[frame.time].half():.2f}"  # as stored, so that a replay reads the same
        if frame is frames[-1]:
            state = "success" if logbook.success else "failure"
        past = slice(frame.time + 1)
        tensors = logbook.poses[past], logbook.seen[..., past], frame.targets, frame.particles, frame.weights
        arrays: list[Any] = [tensor.numpy() for tensor in tensors]
        arrays.append([plans.numpy() for plans in frame.candidates])
        arrays.append(reported[:, past].flatten(1, 2).numpy() if locates(cell.mission) else None)
        moments.append(Moment(f"episode {number}, t = {frame.time}: {state}", *arrays))
    film = draw_episode(cell.mission, moments)
    outputs.write(f"{stem}.png", film.sheet)
    outputs.write(f"{stem}.gif", film.animation)
    return film


def unjudged(number: int, stored: StoredEpisode) -> dict[str, Any]:
    """The appraisal of an episode whose route is not known, or was flown under models that have changed since."""
    ending = {"episode": number, "success": bool(stored.columns["success"]), "steps": stored.columns["steps"]}
    return ending | dict.fromkeys(ROUTE_FIGURES)


def appraise(cell: Cell, number: int, logbook: Logbook, device: torch.device) -> dict[str, Any]:
    """How the episode ended, and what its route was worth before anything was seen."""
    ending = {"episode": number, "success": logbook.success, "steps": logbook.steps}
    if _is_cut_short(ending, cell.mission):
        return ending | dict.fromkeys(ROUTE_FIGURES)
    route = judge_flight(cell.mission, logbook.controls, samples=_ROUTE_SAMPLES, seed=cell.seed, device=device)
    return ending | dict(zip(ROUTE_FIGURES, route, strict=True))


def _is_cut_short(ending: dict[str, Any], mission: Mission) -> bool:
    """With better luck the route would have gone on, so the part that was flown says nothing of its worth."""
    return not ending["success"] and ending["steps"] < mission.horizon


def episode_facts(appraisal: dict[str, Any], mission: Mission) -> dict[str, str]:
    ending = "succeeded" if appraisal["success"] else "failed"
    facts = {f"episode {appraisal['episode']}": f"{ending} at step {appraisal['steps']}"}
    if _is_cut_short(appraisal, mission):
        facts["its route, flown blind"] = "not judged, since the failure cut it short; check=true judges a whole route"
    elif appraisal["route_probability"] is not None:
        worth = "true probability {route_probability:.3f} ± {route_standard_error:.3f}, paper's score {paper_score:.3f}"
        facts["its route, flown blind"] = worth.format_map(appraisal)
    return facts


def chosen_episode(study: Study, schedule: Schedule, index: int | None, number: int) -> Span:
    if index is None and study.size > 1:
        raise ValueError("replay: this is a sweep; add cell=NUMBER, from the first column of sweep.csv")
    index = index or 0
    if index >= study.size:
        raise ValueError(f"cell: there is no cell {index}; they run from 0 to {study.size - 1}")
    if index in schedule.refused:
        raise ValueError(f"cell {index}: {schedule.refused[index]}")
    if number >= (episodes := schedule.cells[index].stop):
        raise ValueError(f"replay: there is no episode {number}; they run from 0 to {episodes - 1}")
    return Span(index, number, number + 1)


def replay(
    study: Study, schedule: Schedule, chosen: Span, store: ResultStore, allow_code: bool, device: torch.device
) -> None:
    index, number, _ = chosen
    cell, stored = study.cell(index, allow_code), store.episode(index, number)
    group = schedule.group_of(index)
    recorded, alike = recover(cell, number, stored, group, device)
    if stored is None:
        _LOG.info("Episode %d is not in this folder, so it was flown now.", number)
    elif not alike:
        _LOG.warning("this episode was stored without its flight, and flown again it goes otherwise than it did")
    stem = f"replays/cell_{index}_episode_{number}" if study.design else f"replays/episode_{number}"
    draw(cell, number, recorded, Outputs(store.folder), stem)
    if stored and models_differ(stored.code, group.code):
        facts = episode_facts(unjudged(number, stored), cell.mission)
    else:
        facts = episode_facts(appraise(cell, number, recorded.logbook, device), cell.mission)
    if alike and stored and stored.failed_parts:
        facts["failed by"] = "\n".join(stored.failed_parts)
    print_facts(facts | {"animation": store.folder / f"{stem}.gif"})

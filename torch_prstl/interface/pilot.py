"""The pilot: a robot or a simulator calls it once a step."""

import json
import logging
import os
import zipfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Literal

import numpy as np
import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from torch_prstl.belief.filter import Belief
from torch_prstl.inputs import limits
from torch_prstl.inputs.errors import require_count
from torch_prstl.interface.pilot_inputs import Inputs, seconds_of
from torch_prstl.interface.setup import checked_setup
from torch_prstl.logic.formula import Minimise
from torch_prstl.mission.datafile import FileSection
from torch_prstl.mission.loading import load_mission
from torch_prstl.mission.schema import Mission
from torch_prstl.models.noise import episode_keys
from torch_prstl.planning.advice import team_warnings
from torch_prstl.planning.controller import HOPELESS
from torch_prstl.planning.own import MEMORY
from torch_prstl.planning.settings import DEFAULT_PLANNER, PLANNERS
from torch_prstl.planning.workload import footprint_of, require_memory
from torch_prstl.runtime.deadline import within
from torch_prstl.runtime.files import atomic
from torch_prstl.runtime.memory import fitting_episodes
from torch_prstl.runtime.tensors import overwrite
from torch_prstl.simulation.rehearsal import present_score, rehearse
from torch_prstl.simulation.rehearsed import RehearsedController

logger = logging.getLogger(__name__)

FORMAT_VERSION = 3
_MAY_DIFFER = (
    "%s: the mission's files no longer give what they did when this was saved, perhaps since their reading has been "
    "corrected; so it cannot be checked that this is the same mission. The beliefs are as they were saved."
)
# The archive's keys are part of its format. Each is given with the field of `Progress` that it holds.
_KEYS = {
    "pose": "pose",
    "past": "past",
    "succeeded": "succeeded",
    "failed": "failed",
    "conjuncts": "conjuncts",
    "spread": "spread",
    "recoveries": "recoveries",
    "plans": "plans",
    "candidates": "candidates",
}
_TEAM_KEYS = _KEYS | {"flying": "flying", "collided": "collided"}
_NOTICES = (
    "two drones came closer than the mission's separation",
    "no particle explained a look, so a belief was started again",
    "no route can be found that satisfies the mission",
)


class Pilot:
    """Flies `episodes` copies of a mission side by side. It never sees a true target position.

    >>> pilot = Pilot("search", particles=64)
    >>> pilot.step([30, 10, 1.22], {"tom": False, "jerry": False}).shape
    torch.Size([1])
    """

    def __init__(
        self,
        mission: Any,
        planner: Any = DEFAULT_PLANNER,
        episodes: int = 1,
        particles: int | Literal["auto"] = "auto",
        seed: int = 0,
        *,
        beams: int = 10,
        lookahead: int | None = None,
        device: str | torch.device = "auto",
        compile: bool | str = "auto",
        allow_code: bool = False,
    ) -> None:
        setup = checked_setup(
            mission, planner, episodes, particles, seed, beams, lookahead, device, compile, allow_code
        )
        self.mission, self._settings, self._seed = setup.mission, setup.planner, seed
        require_memory(self.mission, setup.particles, episodes, setup.device)
        keys = episode_keys([seed] * episodes, range(episodes), setup.device)
        self._controller = RehearsedController(
            [self.mission] * episodes, keys, setup.planner, setup.particles, setup.compile
        )
        self._notices: set[str] = set()
        self._flying = self._controller.progress.flying.cpu().clone()
        for warning in team_warnings(self.mission):
            logger.warning("%s", warning)

    @torch.no_grad()
    def step(
        self,
        pose: Any,
        seen: Any,
        looked: Any = None,
        where: Any = None,
        flying: Any = None,
        *,
        deadline: float | None = None,
    ) -> Int[Tensor, "episode ..."]:
        """Take in one step, first at t = 0, and return the index of each episode's next control.

        `pose` is [episodes, 3]: x, y and heading in radians. `seen` maps each target to bool [episodes].
        With no picture this step, give None for `seen` or for one target, or false in `looked` [episodes].
        With `camera.locates`, `where` maps targets to the positions of their sightings, [episodes, 2].
        For a team all these, and the result, have a dimension for the drones after the episodes.
        A drone for which `flying` [episodes, drones] is false has dropped out for good; its pose is not read.
        With a `deadline`, in seconds, searches are cut short so as to return by then.
        Bad input raises ValueError and leaves the pilot as it was.
        """
        controller = self._controller
        with within(seconds_of(deadline)) as limit:
            inputs = Inputs(self.mission, controller.progress.pose.shape, self._flying)
            flying = inputs.flying(flying)
            pose = inputs.pose(pose, flying)
            reports, self._flying = inputs.reports(seen, looked, where, pose, flying), flying
            # A vehicle whose mission is over still has to keep out of forbidden regions, and clear of the others.
            control = controller.step(pose, reports, flying, controller.stays_on_guard)
        self._give_notices()
        if limit.has_cut and "deadline" not in self._notices:
            self._notices.add("deadline")
            logger.warning("Step %d: the deadline of %g s cut a search short.", controller.time, deadline)
        return self.mission.as_shown(control, 1)

    @property
    def time(self) -> int:
        """The t that the next call of `step` is for."""
        return self._controller.time + 1

    @property
    def plan(self) -> Int[Tensor, "episode step ..."]:
        """The controls that it intends, from the one that `step` has just returned to the horizon; −1 past the end."""
        return self.mission.as_shown(self._controller.intent[:, max(self._controller.time, 0) :], 2).clone()

    def forecast(self, samples: int = 256, seed: int = 0) -> Float[Tensor, " episode"]:
        """The chance that this pilot succeeds from its present belief: the share of its copies that do.

        Each copy flies to the end in a world drawn from the belief, so this takes as long as `samples` episodes.
        """
        require_count("samples", samples, most=limits.MAX_PARTICLES)
        require_count("seed", seed, least=None)
        controller = self._controller
        size = footprint_of(self.mission, self._settings, controller.belief.weights.shape[-1])
        return rehearse(controller, int(samples), int(seed), fitting_episodes(controller.keys.device, size, 1))

    @property
    def probability(self) -> Float[Tensor, " episode"]:
        """The current plan's score for the formula; 0 or 1 once the pilot knows the verdict."""
        score = present_score(self._controller)
        score = score if self.time > 0 else torch.full_like(score, torch.nan)
        return 1 - score if isinstance(self.mission.formula, Minimise) else score

    @property
    def finished(self) -> Bool[Tensor, " episode"]:
        return self._controller.finished

    @property
    def succeeded(self) -> Bool[Tensor, " episode"]:
        return self._controller.progress.succeeded.clone()

    @property
    def hopeless(self) -> Bool[Tensor, " episode"]:
        """Whether the mission has failed or, for the tour planner, no route that it finds can satisfy it."""
        controller = self._controller
        is_lost = (controller.score() < HOPELESS) & ~controller.finished & self._settings.traits.predicts_success
        return controller.progress.failed | is_lost

    @property
    def recoveries(self) -> Int[Tensor, " episode"]:
        """How many looks no particle explained."""
        return self._controller.progress.recoveries.clone()

    def belief(self, target: str) -> tuple[Float[Tensor, "episode particle state"], Float[Tensor, "episode particle"]]:
        """A copy of the target's particles, and their weights."""
        return self._controller.belief_of().of(self.mission, target)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the pilot's state as a NumPy archive. An earlier file stays whole if writing fails."""
        episodes, _, particles = self._controller.belief.weights.shape
        header = {
            "format_version": FORMAT_VERSION,
            "mission": self.mission.fingerprint(),
            "time": self.time,
            "planner": self._settings.to_dict(),
            "sizes": {"episodes": episodes, "particles": particles, "seed": self._seed},
            "compile": self._controller.compiler.enabled,
        }
        state = self._state(self._controller.belief_of())
        arrays: dict[str, Any] = {name: tensor.detach().cpu().numpy() for name, tensor in state.items()}
        with atomic(Path(path), durable=True) as file:
            np.savez(file, header=json.dumps(header, default=int), **arrays)

    @classmethod
    def load(
        cls, path: str | os.PathLike[str], mission: Any, *, device: str | torch.device = "auto", planner: Any = None
    ) -> "Pilot":
        """Continue a saved pilot. `mission` must be the one that it was flying, and so must a `planner` of your own."""
        mission = load_mission(mission)
        try:
            with open(path, "rb") as file, np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
                header = json.loads(str(archive["header"]))
                if header["format_version"] > FORMAT_VERSION:
                    raise ValueError("a newer torch_prstl saved it; upgrade to read it")
                if header["mission"] != mission.fingerprint():
                    if header["format_version"] > 1 or not _has_corrected_files(mission):
                        raise ValueError("it was flying a different mission")
                    logger.warning(_MAY_DIFFER, os.fspath(path))
                settings = header["planner"]
                name = settings.pop("name")
                if name not in PLANNERS and (planner is None or isinstance(planner, str)):
                    raise ValueError(f"it was flown by your planner {name}; pass that object as planner=")
                if name in PLANNERS and planner not in (None, name):
                    raise ValueError(f"it was flown by the planner {name}")
                planner, options = name if name in PLANNERS else planner, header["sizes"] | settings
                pilot = cls(mission, planner, **options, device=device, compile=header["compile"])
                pilot._restore(archive, int(header["time"]), header["format_version"])
        except (OSError, EOFError, zipfile.BadZipFile, KeyError, TypeError, ValueError, RuntimeError) as error:
            raise ValueError(f"{os.fspath(path)}: cannot restore a pilot from this file: {error}") from None
        return pilot

    def _restore(self, archive: Mapping[str, Any], time: int, version: int) -> None:
        controller = self._controller
        overwrite((controller.representatives, controller.holders), (torch.arange(len(controller.keys)),) * 2)
        for key, tensor in self._state(controller.belief).items():
            if (values := _stored(archive, key, tensor.shape, version)) is not None:
                tensor.copy_(torch.from_numpy(values).view_as(tensor))
        controller.is_corrected = bool((controller.exponent != 1).any())
        for key in (key for key in archive if key.startswith(MEMORY)):
            controller.policy.notes[key] = torch.from_numpy(archive[key]).to(controller.keys.device)
        controller.time = time - 1
        controller.times.fill_(time - 1)
        controller.recount()
        self._flying = controller.progress.flying.cpu().clone()

    def _state(self, belief: Belief) -> dict[str, Tensor]:
        points = {f"particles_{axis}": part for axis, part in enumerate(belief.points)}
        progress, keys = self._controller.progress, _TEAM_KEYS if self.mission.drones else _KEYS
        return {
            **{key: getattr(progress, field) for key, field in keys.items()},
            **self._controller.policy.notes,
            **points,
            "weights": belief.weights,
            "route_intent": self._controller.intent,
            "route_exponent": self._controller.exponent,
            **({} if belief.history is None else {"history": belief.history}),
        }

    def _give_notices(self) -> None:
        events = self._controller.compiler.replayer.run(self._events).cpu()
        for message, episodes, happened in zip(_NOTICES, events, events.any(1).tolist(), strict=True):
            if happened and message not in self._notices:
                self._notices.add(message)
                logger.warning("Step %d, episode %d: %s.", self._controller.time, int(episodes.nonzero()[0]), message)

    def _events(self) -> Bool[Tensor, "notice episode"]:
        progress = self._controller.progress
        return torch.stack([progress.collided, progress.recoveries > 0, self.hopeless])


def _stored(archive: Mapping[str, Any], key: str, shape: Sequence[int], version: int) -> Any:
    """An array of the archive, in the present format. None if its own format has nothing for it."""
    if version == FORMAT_VERSION or not key.startswith("route_"):
        return archive[key]
    # Format 1 holds no route, so the pilot makes one at its next step. Format 2 has no tracking error or rehearsal.
    if version == 1 or key.startswith(("route_disturbance", "route_exponent")):
        return None
    # It has an allocation and budgets for automata, of which a mission that is planned on scenarios has no need.
    values = archive[key.replace("route_expected", "route_pose")]
    return (
        values[..., : shape[-1]] if key.startswith(("route_crew_labels", "route_crew_mine", "route_spent")) else values
    )


def _has_corrected_files(mission: Mission) -> bool:
    """Whether it names a kind of file that the release which wrote format 1 could misread."""
    sections = *mission.regions.values(), *(target.prior for target in mission.targets.values())
    return any(isinstance(one, FileSection) and not one.path.lower().endswith(".npy") for one in sections)

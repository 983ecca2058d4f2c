"""The pilot: a robot or a simulator calls it once a step."""

import json
import logging
import os
import zipfile
from dataclasses import asdict
from pathlib import Path
from typing import Any, Literal

import numpy as np
import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from torch_prstl.inputs import limits
from torch_prstl.inputs.errors import require_count
from torch_prstl.logic.formula import Minimise
from torch_prstl.mission.loading import load_mission
from torch_prstl.mission.schema import Agent
from torch_prstl.models.noise import episode_keys
from torch_prstl.planning.controller import Controller
from torch_prstl.planning.pilot_inputs import checked_pose, checked_sightings
from torch_prstl.planning.resolution import resolution_of
from torch_prstl.planning.settings import DEFAULT_PLANNER, PlannerSettings
from torch_prstl.planning.workload import check_workload, repays_compiling, require_memory
from torch_prstl.runtime.device import resolve_device
from torch_prstl.runtime.files import atomic
from torch_prstl.runtime.tensors import join

logger = logging.getLogger(__name__)

FORMAT_VERSION = 2
# The tour planner's score falls below this when no route that it can find has a real chance.
HOPELESS = 1e-7


class Pilot:
    """Flies `episodes` copies of a mission side by side. It never sees a true target position.

    >>> pilot = Pilot("search", particles=64)
    >>> pilot.step([30, 10, 1.22], {"tom": False, "jerry": False}).shape
    torch.Size([1])
    """

    def __init__(
        self,
        mission: Any,
        planner: str = DEFAULT_PLANNER,
        episodes: int = 1,
        particles: int | Literal["auto"] = "auto",
        seed: int = 0,
        *,
        beams: int = 10,
        lookahead: int | None = None,
        device: str | torch.device = "auto",
        compile: bool | str = "auto",
    ) -> None:
        self.mission = load_mission(mission)
        self._settings, self._seed = PlannerSettings(planner, beams, lookahead), seed
        require_count("episodes", episodes, most=limits.MAX_EPISODES)
        require_count("seed", seed, least=None)
        particles = resolution_of(self.mission).particles if particles == "auto" else particles
        check_workload(self.mission, self._settings, particles)
        require_memory(self.mission, particles, episodes, resolve_device(device))
        if compile not in (True, False, "auto"):
            raise ValueError(f"compile: must be True, False or 'auto', not {compile!r}")
        if compile == "auto":
            compile = repays_compiling(self.mission, self._settings, particles, episodes)
        keys = episode_keys([seed] * episodes, range(episodes), resolve_device(device))
        self._controller = Controller([self.mission] * episodes, keys, self._settings, int(particles), bool(compile))
        self._notices: set[str] = set()

    @torch.no_grad()
    def step(self, pose: Any, seen: Any, looked: Any = None) -> Int[Tensor, " episode"]:
        """Take in one step, first at t = 0, and return the index of each episode's next control.

        `pose` is [episodes, 3]: x, y and heading in radians. `seen` maps each target to bool [episodes].
        With no picture this step, give None for `seen` or for one target, or false in `looked` [episodes].
        Bad input raises ValueError and leaves the pilot as it was.
        """
        controller = self._controller
        episodes, size = controller.progress.pose.shape
        device = controller.keys.device
        pose = checked_pose(pose, episodes, size, isinstance(self.mission.agent, Agent)).to(device)
        controller.observe(pose, *checked_sightings(seen, looked, tuple(self.mission.targets), episodes, device))
        # A vehicle whose mission is over still has to keep out of forbidden regions.
        control = controller.plan(~controller.finished | controller.guards_regions)
        self._notice(controller.progress.recoveries > 0, "no particle explained a look, so a belief was started again")
        self._notice(self.hopeless, "no route can be found that satisfies the mission")
        return control

    @property
    def time(self) -> int:
        """The t that the next call of `step` is for."""
        return self._controller.time + 1

    @property
    def probability(self) -> Float[Tensor, " episode"]:
        """The current plan's score for the formula; 0 or 1 once the episode is finished."""
        score = self._controller.score() if self.time > 0 else torch.full_like(self._controller.score(), torch.nan)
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
        return controller.progress.failed | ((controller.score() < HOPELESS) & (self._settings.name == "tour"))

    @property
    def recoveries(self) -> Int[Tensor, " episode"]:
        """How many looks no particle explained."""
        return self._controller.progress.recoveries.clone()

    def belief(self, target: str) -> tuple[Float[Tensor, "episode particle state"], Float[Tensor, "episode particle"]]:
        """A copy of the target's particles, and their weights."""
        if target not in self.mission.targets:
            raise ValueError(f"there is no target {target!r}; the mission has {list(self.mission.targets)}")
        belief, index = self._controller.belief, list(self.mission.targets).index(target)
        return join(tuple(part[:, index] for part in belief.points)), belief.weights[:, index].clone()

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the pilot's state as a NumPy archive. An earlier file stays whole if writing fails."""
        episodes, _, particles = self._controller.belief.weights.shape
        header = {
            "format_version": FORMAT_VERSION,
            "mission": self.mission.fingerprint(),
            "time": self.time,
            "planner": asdict(self._settings),
            "sizes": {"episodes": episodes, "particles": particles, "seed": self._seed},
            "compile": self._controller.compiler.enabled,
        }
        arrays: dict[str, Any] = {name: tensor.cpu().numpy() for name, tensor in self._state().items()}
        with atomic(Path(path), durable=True) as file:
            np.savez(file, header=json.dumps(header, default=int), **arrays)

    @classmethod
    def load(cls, path: str | os.PathLike[str], mission: Any, *, device: str | torch.device = "auto") -> "Pilot":
        """Continue a saved pilot. `mission` must be the one that it was flying."""
        mission = load_mission(mission)
        try:
            with open(path, "rb") as file, np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
                header = json.loads(str(archive["header"]))
                if header["format_version"] > FORMAT_VERSION:
                    raise ValueError("a newer torch_prstl saved it; upgrade to read it")
                if header["mission"] != mission.fingerprint():
                    raise ValueError("it was flying a different mission")
                settings = header["planner"]
                name = settings.pop("name")
                pilot = cls(mission, name, **header["sizes"], **settings, device=device, compile=header["compile"])
                for key, tensor in pilot._state().items():
                    if header["format_version"] == 1 and key.startswith("route_"):
                        continue  # the tour held no route then, so it makes one at its next step
                    tensor.copy_(torch.from_numpy(archive[key]).view_as(tensor))
                pilot._controller.time = int(header["time"]) - 1
        except (OSError, EOFError, zipfile.BadZipFile, KeyError, TypeError, ValueError, RuntimeError) as error:
            raise ValueError(f"{os.fspath(path)}: cannot restore a pilot from this file: {error}") from None
        return pilot

    def _state(self) -> dict[str, Tensor]:
        belief = self._controller.belief
        points = {f"particles_{axis}": part for axis, part in enumerate(belief.points)}
        return {
            **self._controller.progress._asdict(),
            **self._controller.navigator.notes,
            **points,
            "weights": belief.weights,
        }

    def _notice(self, concerned: Bool[Tensor, " episode"], message: str) -> None:
        if message not in self._notices and concerned.any():
            self._notices.add(message)
            logger.warning("Step %d, episode %d: %s.", self._controller.time, int(concerned.nonzero()[0]), message)

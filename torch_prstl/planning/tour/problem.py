"""All that is worked out once for a batch, before its first plan."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from jaxtyping import Float, Int
from torch import Tensor

from torch_prstl.belief.filter import Belief, initial_belief
from torch_prstl.logic.formula import signals_of
from torch_prstl.logic.parts import mission_parts
from torch_prstl.mission.schema import Agent, Mission
from torch_prstl.models.noise import episode_keys
from torch_prstl.models.predicates import Limit, gauges_of
from torch_prstl.models.team import build_team, likenesses, start_poses
from torch_prstl.models.world import build_world, has_false_alarms, sees_all_round, start_states
from torch_prstl.planning.tour.cloud import Cloud
from torch_prstl.planning.tour.detours import TARGET_POINTS, Detours, detours_of
from torch_prstl.planning.tour.expiry import Expiry
from torch_prstl.planning.tour.focus import Focus, with_the_others
from torch_prstl.planning.tour.hunches import MOST_CASES, Hunches
from torch_prstl.planning.tour.induction import Sketch, tabulate
from torch_prstl.planning.tour.legs import outlines_of, region_gaps
from torch_prstl.planning.tour.machines import machines_of
from torch_prstl.planning.tour.outlook import Outlook, automata_of
from torch_prstl.planning.tour.probes import sketches
from torch_prstl.planning.tour.promises import Promises
from torch_prstl.planning.tour.raster import EDGE_PRICE, Raster
from torch_prstl.planning.tour.risk import bounds_of
from torch_prstl.planning.tour.scene import Rules, Scene
from torch_prstl.planning.tour.search import Found, Search, Start
from torch_prstl.planning.resolution import Resolution, resolution_of
from torch_prstl.planning.beam.clock import Clocks
from torch_prstl.planning.task import Task
from torch_prstl.planning.travel import measure_scales, measure_strides
from torch_prstl.planning.workload import elements_per_candidate
from torch_prstl.runtime.compiler import Compiler
from torch_prstl.runtime.tensors import map_tensors, pieces, position, take_rows, zip_tensors

PROBE_BEAMS = 24
PROBE_PARTICLES = 2048
FEW_PARTICLES = 256
# Probes run uncompiled, for as many variants at once as keep their tensors to this size: on a GPU, and on a CPU.
PROBE_ELEMENTS = (64_000_000, 4_000_000)


class Briefing:
    """Of one drone. Rows that fly one mission object are one *variant*, and share everything here."""

    def __init__(
        self,
        missions: Sequence[Mission],
        particles: int,
        device: torch.device,
        drone: int = 0,
        earlier: Sequence["Briefing"] = (),
    ) -> None:
        """`earlier` are those of the drones before it, from which it takes what it can."""
        numbers: dict[int, int] = {}
        self.variant = torch.tensor([numbers.setdefault(id(one), len(numbers)) for one in missions], device=device)
        self.missions = [one.members[drone] for one in {id(mission): mission for mission in missions}.values()]
        whole, mission, self.particles = missions[0], self.missions[0], particles
        self.turns, self.is_in_team = isinstance(mission.agent, Agent), len(whole.members) > 1
        self.task = task = Task.of(mission)
        self.parts = [part.formula for part in mission_parts(mission.formula)]
        self._gauged, false_alarms = mission.signals.gauged, len(mission.signals.targets) * has_false_alarms(whole)
        reading = task.signals, task.targets, task.horizon, false_alarms, self._gauged, self.is_in_team
        groups = machines_of(mission.formula, *reading) if task.targets else ()
        self.machines = [machine for group in groups for machine in group]
        self.hunts = any(machine.hunts for machine in self.machines)
        self.rounded = [at for at, machine in enumerate(self.machines) if machine.hunts and not machine.exact]
        self.expiry = (
            Expiry([self.parts[self.machines[at].part] for at in self.rounded], mission) if self.rounded else None
        )
        self.bounds = map_tensors(lambda part: part.to(device), bounds_of([self.parts[m.part] for m in self.machines]))
        self.resolution: Resolution = earlier[0].resolution if earlier else resolution_of(whole)
        self.side = self.resolution.sides(whole)[drone]
        self.rules = self._rules(tuple(map(len, groups)))
        goals = self.rules.goals

        self.start = start_states(self.missions).to(device).unbind(1)
        wholes = list({id(mission): mission for mission in missions}.values())
        self.scene, team = self._scene(goals, wholes), build_team(wholes, device)
        world, states = self.scene.world, team.states(start_poses(wholes).to(device))
        gaps = region_gaps(world, goals) / self.scene.top_speed[:, None, None]
        starts = team.touches(states, states, gaps.new_ones(len(wholes), len(states), dtype=torch.bool))
        self.promises = Promises(mission, goals, gaps.cpu().numpy(), starts.cpu().numpy())
        self.clocks: Clocks = (
            earlier[0].clocks if earlier else Clocks(task, world, max(2 * particles, FEW_PARTICLES), evenly=True)
        )
        self.detours = self._detours()
        promises = self.promises if self.promises.parts else None
        self.search = Search(task.horizon, promises, self.bounds, self.detours, self.clocks, drone)
        self.outlook: Outlook | None = None
        if (alike := likenesses(whole)[drone]) < drone:
            self.outlook = earlier[alike].outlook
        elif self.hunts:
            automata = automata_of(groups, len(task.signals), task.targets, false_alarms)
            sites = [*range(task.targets), *(task.targets + goal for goal in goals)]
            values = tabulate(groups, automata, sites, self._sketches(gaps[:, goals][..., goals]))
            self.outlook = map_tensors(lambda part: part.to(device), Outlook(automata, values))
        if self.hunts and world.nearness is not None:
            self.rules = self.rules._replace(eyes=Hunches(Cloud(), world.nearness.owners, self._cases()))

    def prior(self, variants: Int[Tensor, " row"], particles: int, remembers: bool = False) -> Belief:
        """The beliefs before any look, as a sample that is the same for every seed and episode."""
        keys = episode_keys([0], [-1], variants.device).expand(len(variants), -1)
        return initial_belief([self.missions[variant] for variant in variants.tolist()], keys, particles, remembers)

    def _rules(self, groups: tuple[int, ...]) -> Rules:
        mission, task, side = self.missions[0], self.task, self.side
        places = (signal for signal in range(task.targets, len(task.signals)) if signal not in self._gauged)
        return Rules(
            width=1,
            eyes=(Cloud() if side is None else Raster(side)) if self.hunts else None,
            groups=groups,
            goals=tuple(signal - task.targets for signal in places if task.helps[signal]),
            turns_first=len(mission.agent.turns_deg)
            if isinstance(mission.agent, Agent) and sees_all_round(mission)
            else 0,
            gauges=gauges_of(mission),
        )

    def _cases(self) -> int:
        """No fewer than can differ in their hidden predicates, within the limit."""
        hidden = set(map(str, self.missions[0].signals.hidden))
        widths = (int(one.widths.max()) + 1 for one in self.machines if hidden & set(signals_of(self.parts[one.part])))
        return min(math.prod(widths) << len(hidden), MOST_CASES)

    def _scene(self, goals: tuple[int, ...], wholes: Sequence[Mission]) -> Scene:
        device, count, task = self.variant.device, len(self.missions), self.task
        world, variants = build_world(self.missions, device).with_proxies(), torch.arange(count, device=device)
        area = torch.tensor([[mission.area.x, mission.area.y] for mission in self.missions], device=device).float()
        if len(wholes[0].members) > 1:  # a false alarm is news whichever camera raises it
            rates = [[getattr(member.camera, "false_alarm", 0.0) for member in one.members] for one in wholes]
            world = world._replace(false_alarm=1 - (1 - area.new_tensor(rates)).prod(1))
        scales = measure_scales(world, self.start, area)
        return Scene(
            world,
            scales,
            variants,
            *measure_strides(world, scales, self.start, task.horizon),
            outlines_of(world, goals),
            sought=torch.tensor(task.helps[: task.targets], dtype=torch.bool, device=device).expand(count, -1),
            scouted=variants.new_zeros(count, task.targets, dtype=torch.bool),
            vouched=torch.ones_like(variants, dtype=torch.bool),
            searchers=torch.ones_like(variants),
            odds=torch.ones_like(scales.speed),
            edge_price=torch.full_like(scales.speed, EDGE_PRICE),
            expiry=torch.full_like(variants, task.horizon + 1),
            budgets=self.bounds.budgets.expand(count, -1),
        )

    def _detours(self) -> Detours | None:
        walls, goals = self.promises.walls(max(self.task.horizon // 2, 1)), self.rules.goals
        # Where any drone will do, as in `G field`, this one may leave.
        readers = [own[self.task.targets :] for own in self.missions[0].signals.readers]
        walls = [
            (region, flip)
            for region, flip in walls
            if (not isinstance(shape := self.scene.world.regions[region], Limit) or shape.is_ground())
            and readers[self.missions[0].place][region]
            and not (flip and sum(own[region] for own in readers) > 1)
        ]
        if not walls or not (goals or self.hunts):
            return None
        each = []
        for variant in self.scene.variant.split(1):
            scene, start = take_rows((self.scene, self.start), variant)
            regions: list[Any] = [scene.world.regions[region] for region, _ in walls]
            shapes = [one._replace(outside=one.outside != flip) for one, (_, flip) in zip(regions, walls, strict=True)]
            x, y = position(self.prior(variant, TARGET_POINTS).with_proxies(scene.world).points)
            each.append(detours_of(scene.world, scene.scales, position(start), (x[0], y[0]), goals, shapes))
        return zip_tensors(torch.cat, each)

    def _sketches(self, gaps: Float[Tensor, "variant goal goal"]) -> list[Sketch]:
        search = Search(self.task.horizon + 1, None, self.bounds, None, self.clocks)
        eyes, zero = self.rules.eyes, torch.zeros_like(self.scene.variant)
        if isinstance(eyes, Cloud) and self.task.targets > 1 and self.scene.world.nearness is None:
            eyes = Focus()
        rules = self.rules._replace(width=PROBE_BEAMS, eyes=eyes)
        assert eyes is not None

        def fly(start: Start, belief: Belief) -> Found:
            opened = start._replace(memory=eyes.open(start.scene, belief, self.task.horizon))
            found = search.run(rules, opened, 0, None, Compiler(False))
            return with_the_others(found, start.scene, belief, self.clocks) if isinstance(eyes, Focus) else found

        states, held = zero[:, None].expand(-1, len(self.machines)), zero[:, None].expand(-1, self.task.horizon + 1) - 1
        # The tables serve all like drones, so they know nothing of which drone a name speaks of.
        scene = self.scene._replace(world=self.scene.world._replace(heeded=None))
        start = Start(scene, self.start, zero, states, held, zero, zero, zero)
        harmless = ~torch.tensor(self.task.harms[self.task.targets :], dtype=torch.bool, device=zero.device)
        repeats = any(machine.found.any() for machine in self.machines)
        count = min(2 * self.particles, max(PROBE_PARTICLES, self.resolution.particles // 4))
        count, found = max(count, FEW_PARTICLES), []
        points = count if self.side is None else self.side**2 // 64
        points //= self.task.targets if isinstance(eyes, Focus) else 1
        elements = PROBE_BEAMS * scene.world.agent.controls * elements_per_candidate(self.missions[0], points)
        for some in pieces(scene.variant, max(1, PROBE_ELEMENTS[zero.is_cpu] // (self.task.targets * elements))):
            own, belief = take_rows(start, some), self.prior(some, count).with_proxies(scene.world)
            found += sketches(
                fly, own, belief, self.rules.goals, gaps[some], harmless, self.detours, self.clocks, repeats
            )
        for signal in self._gauged:  # the sketch takes these to be as the formula would like, everywhere
            for sketch in found:
                sketch.regions[:, signal - self.task.targets] = 0.5 * self.task.helps[signal]
        return found

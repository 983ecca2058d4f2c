"""Calibration rollouts: they measure the abstract MDP that `induction.py` solves, by seeking one target at a time.

A first search from the start gives the chance of a sighting at each step after arrival, and the poses from which the
target is likely to be seen, and so the flights from there to the other sites. The belief after a typical sighting then
serves for two more searches: one that returns to the target later, and one that stays on it. Nothing here knows of any
particular camera, agent or motion, so a user's own are measured like the built-in ones.
"""

from dataclasses import replace
from typing import NamedTuple

import torch
from jaxtyping import Float, Int
from torch import Tensor

from torch_prstl.belief.filter import Belief, Evidence, thinned, update
from torch_prstl.models.noise import Stream, uniform
from torch_prstl.planning.tour.interfaces import Root
from torch_prstl.planning.tour.problem import Problem
from torch_prstl.planning.tour.search.search import SearchResult
from torch_prstl.planning.tour.value.induction import RETURN, STAY, AbstractMdp
from torch_prstl.planning.tour.value.pursuit import FocusedPursuit, Pursuit
from torch_prstl.planning.workload import elements_per_candidate
from torch_prstl.runtime.compiler import Compiler
from torch_prstl.runtime.tensors import State, join, map_tensors, pieces, position, take_rows, zip_tensors

# The rollouts run for as many variants at once as keep their tensors to this size: on a GPU, and on a CPU.
ELEMENTS_AT_ONCE = (256_000_000, 4_000_000)

Curve = Float[Tensor, "variant target phase target"]


class _Sighting(NamedTuple):
    agent: State
    belief: Belief  # after it


def calibrate(
    problem: Problem,
    variants: Int[Tensor, " some"],
    gaps: Float[Tensor, "variant goal goal"],
    repeats: bool,
    compiler: Compiler,
) -> AbstractMdp:
    """The abstract MDP of these variants. `gaps` are in steps, and `repeats` says if a target may be needed twice."""
    config, task, side = problem.config, problem.task, problem.rollouts.grid_side
    particles = min(2 * problem.particles, max(config.calibration.most_particles, problem.resolution.particles // 4))
    particles = max(particles, config.replanning.fewest_particles)
    points = particles // (config.replanning.thinning * task.targets) if side is None else side**2 // 64
    candidates = task.targets * config.calibration.beams * problem.scene.world.agent.controls
    most = ELEMENTS_AT_ONCE[gaps.is_cpu] // (candidates * elements_per_candidate(problem.missions[0], points))
    each = []
    for some in pieces(variants, max(1, most)):
        prior = problem.prior(some, particles).with_proxies(problem.scene.world)
        each.append(_Calibration(problem, some, compiler).measure(prior, gaps[some], repeats))
    mdp = zip_tensors(torch.cat, each)
    for signal in problem.missions[0].signals.gauged:  # these are taken to be as the formula would like, everywhere
        mdp.regions[..., signal - task.targets] = 0.5 * task.helps[signal]
    return mdp


class _Calibration:
    """Its rows are each of some variants, with each target in turn as the one that is sought."""

    def __init__(self, problem: Problem, variants: Int[Tensor, " variant"], compiler: Compiler) -> None:
        self.problem, self.config, task = problem, problem.config.calibration, problem.task
        is_grid = problem.rollouts.grid_side is not None
        self.pursuit = (Pursuit if is_grid else FocusedPursuit)(problem.rollouts.plain)
        self.compiler = Compiler(False) if is_grid else compiler.uncompiled()
        self.search = replace(problem.search, horizon=task.horizon + 1, constraints=None, detours=None, drone=0)
        self.clocks = problem.search.clocks
        self.shape = (len(variants), task.targets)
        self.own = torch.eye(task.targets, dtype=torch.bool, device=variants.device).repeat(len(variants), 1)
        scene, agent = take_rows((problem.scene, problem.start), variants.repeat_interleave(task.targets))
        self.helpful, zero = scene.sought, torch.zeros_like(scene.variant)
        # The table serves all like drones, so it knows nothing of which drone a signal speaks of.
        self.scene = scene._replace(world=scene.world._replace(heeded=None), sought=self.own)
        states = zero[:, None].expand(-1, len(problem.parts_of))
        none = zero[:, None].expand(-1, task.horizon + 1) - 1
        deepest = zero + self.config.deepest
        past = scene.odds.new_zeros(len(zero), len(task.signals), 0)
        self.root = Root(self.scene, agent, zero, states, none, deepest, zero, zero, zero, zero, past)
        spans = [1] * self.config.single_steps
        while 2 * sum(spans) < min(task.horizon, self.config.deepest):  # the last phase has no end
            spans.append(2 * spans[-1])
        self.spans = scene.odds.new_tensor(spans)

    def measure(self, prior: Belief, gaps: Float[Tensor, "variant goal goal"], repeats: bool) -> AbstractMdp:
        (count, targets), world = self.shape, self.scene.world
        prior = map_tensors(lambda tensor: tensor.repeat_interleave(targets, 0), prior)
        first = self._fly(self.root, prior)
        finds, sighting = self._typical_sighting(first, prior)
        vantage = sighting.agent
        curves = [self._curve(first, arrives=True)] * 3
        if repeats:
            curves[RETURN], curves[STAY] = self._repeat_curves(sighting)
        hops = self._hops(first, finds, gaps)
        regions = self._regions(vantage, gaps)
        sites = hops.new_tensor(self.problem.sites).expand(count, -1)
        spans = self.spans.expand(count, -1)
        return AbstractMdp(sites, spans, torch.stack(curves, 1), hops, regions, world.false_alarm[::targets])

    def _fly(self, root: Root, belief: Belief) -> SearchResult:
        assert self.search.automata is not None
        rules = self.problem.rules._replace(width=self.config.beams, rollout=self.pursuit)
        opened = root._replace(memory=self.pursuit.open(root, belief, self.search.automata, 0))
        return self.pursuit.measured(self.search.run(rules, opened, 0, self.compiler), root.scene, belief, self.clocks)

    def _curve(self, found: SearchResult, arrives: bool) -> Curve:
        travel = found.path.estimate.travel[:, 0, : self.shape[1]][self.own] + 1
        hazards = _hazards(found, travel.long().minimum(found.depth - 1) * arrives, self.spans, self.own)
        return (hazards * (self.helpful & self.helpful[self.own][:, None])[:, None]).unflatten(0, self.shape)

    def _repeat_curves(self, sighting: _Sighting) -> tuple[Curve, Curve]:
        """For a return, and for staying. The two searches are flown together."""
        config, root, zero = self.config, self.root, self.root.times
        belief = thinned(sighting.belief, min(sighting.belief.weights.shape[-1], config.after_sighting))
        later = self._moved(belief, zero + round(config.absence * min(self.clocks.horizon, config.deepest)))
        staying = root._replace(agent=sighting.agent, lookahead=zero + config.longest_stay)
        found = self._fly(*zip_tensors(torch.cat, [(root, later), (staying, belief)]))
        back, stay = (take_rows(found, some) for some in torch.arange(2 * len(zero), device=zero.device).chunk(2))
        return self._curve(back, arrives=True), self._curve(stay, arrives=False)

    def _hops(self, first: SearchResult, finds: Tensor, gaps: Tensor) -> Int[Tensor, "variant site site"]:
        """From a target, the mean over the poses at which it is found; between goals, the gap."""
        travel = first.path.estimate.travel
        scene = self.scene
        targets = self.shape[1]
        detours = self.problem.search.detours
        if detours is not None:
            speed, (x, y) = scene.scales.speed[:, None, None], (part[::targets] for part in scene.outlines)
            travel = travel + detours.at(scene.variant, position(first.path.beams.agent)) / speed
            round_walls = detours.at(scene.variant[::targets], (x.flatten(1), y.flatten(1))) / speed[::targets]
            gaps = gaps + round_walls.unflatten(1, x.shape[1:]).amin(2)[..., targets:]
        outward = (finds[..., None] * travel).sum(1).unflatten(0, self.shape) + 1
        hops = torch.cat([outward, torch.cat([outward[:, :, targets:].transpose(1, 2), gaps.floor()], 2)], 1)
        return hops.round().clamp(1, 1e6).long()

    def _regions(self, vantage: State, gaps: Tensor) -> Float[Tensor, "variant site region"]:
        """1 for a goal at its own site, and 0.5 for a harmless region that is met in passing."""
        task = self.problem.task
        world = self.scene.world
        goals = list(self.problem.rules.goals)
        harmless = ~self.own.new_tensor(task.harms[task.targets :])
        at_targets = world.touches(vantage, vantage).unflatten(0, self.shape) * harmless
        at_goals = gaps.new_zeros(len(gaps), len(goals), len(world.regions))
        at_goals[:, :, goals] = 0.5 * (gaps <= 1) * harmless[goals] + torch.eye(len(goals), device=gaps.device)
        return torch.cat([0.5 * at_targets, at_goals], 1)

    def _moved(self, belief: Belief, steps: Int[Tensor, " row"]) -> Belief:
        points = belief.points
        for run, moved in self.clocks.trajectories(self.scene.world, points, int(steps.max())):
            last = (steps - 1 - run.start).clamp(0, run.stop - run.start - 1)
            each = zip(moved, points, strict=True)
            rows, has_come = torch.arange(len(steps), device=steps.device), (steps > run.start)[:, None, None]
            points = tuple(torch.where(has_come, new[rows, :, last], old) for new, old in each)
        return Belief(points, belief.weights)

    def _typical_sighting(self, found: SearchResult, belief: Belief) -> tuple[Float[Tensor, "row step"], _Sighting]:
        """The share of the sightings that falls on each step, and the median one."""
        survival = found.path.beams.accrued.survival.double()
        is_last = torch.arange(survival.shape[1], device=survival.device) == found.depth[:, None] - 1
        finds = 1e-9 * is_last - survival.diff(prepend=torch.ones_like(survival[:, :1]))
        finds = finds / finds.sum(1, keepdim=True)
        return finds, self._sighting_at(found, belief, (finds.cumsum(1) < 0.5).sum(1).minimum(found.depth - 1))

    def _sighting_at(self, found: SearchResult, prior: Belief, step: Int[Tensor, " row"]) -> _Sighting:
        """If the route's look at `step` sees the target."""
        vantage = tuple(part.gather(1, step[:, None])[:, 0] for part in found.path.beams.agent)
        own = self.own
        world = self.scene.world._replace(false_alarm=torch.zeros_like(self.scene.world.false_alarm))
        moved = self._moved(prior, step + 1)
        belief = update(world, moved, Evidence(vantage, own, own))[0]
        if world.locates is not None:
            where = torch.where(own[..., None], join(position(thinned(belief, 1).points))[:, :, 0], torch.nan)
            noise = uniform(step.new_zeros(len(own), 2), 0, Stream.LOCATING, (*belief.weights.shape[1:], 3))
            belief = update(world, moved, Evidence(vantage, own, own, where), noise)[0]
        return _Sighting(vantage, thinned(belief, belief.weights.shape[-1]))


def _hazards(found: SearchResult, arrival: Tensor, spans: Tensor, own: Tensor) -> Float[Tensor, "row phase target"]:
    """The chance per step of seeing each target in each phase.

    A row's `own` target counts toward the first phase if it is seen on the way. Others do not, since a later search
    comes by another way.
    """
    # The order of a sum depends on the batch's longest route, which float64 hides.
    rates = -(-found.path.estimate.sighting.double().clamp(max=1 - 1e-4)).log1p()
    steps = torch.arange(rates.shape[1], device=rates.device)
    age, flown = steps - arrival[:, None], steps < found.depth[:, None]
    phases = torch.bucketize(age.float(), spans.cumsum(0)[:-1], right=True)
    within = (phases[:, None] == torch.arange(len(spans), device=rates.device)[:, None]) & flown[:, None]
    counts = (within & (age >= 0)[:, None]).sum(-1, keepdim=True)
    rates = rates * ((age >= 0)[..., None] | own[:, None])
    means = (within[..., None] * rates[:, None]).sum(2) / counts.clamp(min=1)
    # Beyond its end, a search is taken to go on as it did over its second half.
    late = flown & (2 * age >= found.depth[:, None] - arrival[:, None] - 1)
    tail = (late[..., None] * rates).sum(1) / late.sum(1, keepdim=True).clamp(min=1)
    return -(-torch.where(counts > 0, means, tail[:, None])).expm1().float()

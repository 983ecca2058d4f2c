"""A batched particle filter: the paper's Bayes update, with the prediction step that it leaves out."""

from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import torch
from jaxtyping import Bool, Float, Int, UInt8
from torch import Tensor

from torch_prstl.belief.located import drawn_in, is_located, report_density
from torch_prstl.mission.schema import Mission
from torch_prstl.models.noise import Keys, Stream, episode_keys, evenly, uniform
from torch_prstl.models.priors import prior_draws, sample_targets
from torch_prstl.models.world import World
from torch_prstl.runtime.tensors import State, join, map_tensors, running_sum, stored, zip_tensors

PerTarget = Bool[Tensor, "row target"]
Luck = tuple[Keys, Int[Tensor, "#row 1"]]  # with the step

DRAWS_AT_ONCE = 1 << 20


class Belief(NamedTuple):
    points: State  # each coordinate [row, target, particle]
    weights: Float[Tensor, "row target particle"]  # sum to 1
    # With hidden predicates: bit i is set where predicate i, which concerns this target, held of this particle.
    history: UInt8[Tensor, "row target particle time"] | None = None

    def chosen(self, particles: Int[Tensor, "row target some"]) -> "Belief":
        """These particles, with equal weights."""
        points = tuple(part.gather(-1, particles) for part in self.points)
        history = self.history
        if history is not None:
            history = history.gather(2, particles[..., None].expand(-1, -1, -1, history.shape[-1]))
        return Belief(points, torch.full_like(points[0], 1 / particles.shape[-1]), history)

    def of(
        self, mission: Mission, target: str
    ) -> tuple[Float[Tensor, "row particle state"], Float[Tensor, "row particle"]]:
        """A copy of one target's particles, and their weights."""
        if target not in mission.targets:
            raise ValueError(f"there is no target {target!r}; the mission has {list(mission.targets)}")
        index = list(mission.targets).index(target)
        return join(tuple(part[:, index] for part in self.points)), self.weights[:, index].clone()

    def with_proxies(self, world: World) -> "Belief":
        """See `World.with_proxies`."""
        proxies = list(world.proxies)
        return map_tensors(lambda part: torch.cat([part, part[:, proxies]], 1), self) if proxies else self

    def mean(self) -> tuple[Tensor, Tensor]:
        """x and y, [row, target]."""
        return (self.weights * self.points[0]).sum(-1), (self.weights * self.points[1]).sum(-1)

    def spread(self) -> Float[Tensor, "row target"]:
        """The root mean square distance from the mean."""
        x, y = self.mean()
        square = (self.points[0] - x[..., None]).square() + (self.points[1] - y[..., None]).square()
        return (self.weights * square).sum(-1).sqrt()


class Evidence(NamedTuple):
    """One look. Where there was no picture, `seen` means nothing."""

    agent: State  # each coordinate [row]
    seen: PerTarget
    looked: PerTarget
    where: Float[Tensor, "row target 2"] | None = None  # NaN but for the sightings that have a position

    def likelihood(self, world: World, points: State) -> Float[Tensor, "row target particle"]:
        detection = world.detection(tuple(part[:, None, None] for part in self.agent), points)
        chance = world.alarm(detection)
        plain = torch.where(self.looked[..., None], torch.where(self.seen[..., None], chance, 1 - chance), 1.0)
        if self.where is None:
            return plain
        return torch.where(is_located(self.where), report_density(world, points, self.where, detection), plain)


Looks = Sequence[tuple[World, Evidence]]  # of several drones at one step


def joint_likelihood(looks: Looks, points: State) -> Float[Tensor, "row target particle"]:
    return reduce(torch.mul, (evidence.likelihood(world, points) for world, evidence in looks))


def initial_belief(missions: Sequence[Mission], keys: Keys, particles: int, remembers: bool = False) -> Belief:
    """Priors are sampled on the host, a few rows at a time, since it may have less memory than the device."""
    first, hosted = missions[0], keys.cpu()
    targets, draws, each = len(first.targets), prior_draws(first), []
    most = max(1, DRAWS_AT_ONCE // max(targets * particles * draws, 1))
    for rows in (slice(row, row + most) for row in range(0, len(missions), most)):
        noise = evenly(hosted[rows], Stream.PARTICLE_START, targets, particles, draws)
        each.append(tuple(part.to(keys.device) for part in sample_targets(missions[rows], noise)))
    points = zip_tensors(torch.cat, each)
    shape = (*points[0].shape, first.horizon + 1)
    history = torch.zeros(shape, dtype=torch.uint8, device=keys.device) if remembers and first.signals.hidden else None
    return Belief(points, torch.full_like(points[0], 1 / particles), history)


def prior_points(mission: Mission, count: int) -> Float[Tensor, "target count 2"]:
    """Samples of the priors' positions."""
    return join(initial_belief([mission], episode_keys([0], [0], torch.device("cpu")), count).points[:2])[0]


def predict(world: World, belief: Belief, keys: Keys, time: int | Tensor) -> Belief:
    noise = uniform(keys, time, Stream.PARTICLE_MOTION, (*belief.weights.shape[1:], world.motion.draws))
    return Belief(world.motion.step(belief.points, noise), belief.weights)


def update(
    world: World, belief: Belief, evidence: Evidence, noise: Float[Tensor, "#row target particle 3"] | None = None
) -> tuple[Belief, PerTarget]:
    """Bayes' rule. Also says which looks no particle explains; those leave their belief as it was.

    Sightings with a position need uniform `noise`.
    """
    points = belief.points
    likelihood = evidence._replace(where=None).likelihood(world, belief.points)
    if evidence.where is not None and noise is not None:
        gaps = belief.spread().square() * belief.weights.square().sum(-1)
        points, density = drawn_in(world, points, gaps, evidence.agent, evidence.where, noise)
        likelihood = torch.where(is_located(evidence.where), density, likelihood)
    weights = belief.weights * likelihood
    total = weights.sum(-1, keepdim=True)
    unexplained = ~(total > 1e-30)
    # A look that says nothing must not even change the rounding.
    unchanged = unexplained | (likelihood.amin(-1, keepdim=True) == likelihood.amax(-1, keepdim=True))
    # Denormal weights are slow, and worth nothing.
    weights = torch.where(weights > 1e-20 * total, weights / total, 0.0)
    return Belief(points, torch.where(unchanged, belief.weights, weights), belief.history), unexplained[..., 0]


def filter_step(
    predicts: bool, rows: tuple[World, Belief, Evidence, Luck | None], shared: Luck | None
) -> tuple[Belief, PerTarget, PerTarget, Float[Tensor, "row target"]]:
    """Predict, unless another drone's look has done so, and update, as one graph.

    The luck is each row's own, or else `shared`. Gives the belief, the unexplained looks, which are degenerate, and the
    spread.
    """
    world, belief, evidence, own = rows
    keys, time = own or shared  # type: ignore[misc]
    points = belief.points
    if predicts:
        moved = predict(world, belief, keys, time).points
        points = tuple(stored(torch.where(time[..., None] > 0, *pair)) for pair in zip(moved, points, strict=True))
    noise = None if evidence.where is None else uniform(keys, time, Stream.LOCATING, (*belief.weights.shape[1:], 3))
    belief, unexplained = update(world, Belief(points, belief.weights), evidence, noise)
    return belief, unexplained, degenerate(belief), belief.spread()


def degenerate(belief: Belief) -> PerTarget:
    """Whether the effective sample size has fallen below half of the particles."""
    return belief.weights.square().sum(-1) * belief.weights.shape[-1] > 2


def systematic(weights: Float[Tensor, "row target particle"], offset: Tensor | float, count: int) -> Tensor:
    """Indices of `count` particles, drawn in proportion to their weights at even spacing."""
    total = running_sum(weights)
    marks = (torch.arange(count, device=weights.device) + offset) / count
    marks = (marks.clamp(1e-9, 1 - 1e-6) * total[..., -1:]).contiguous()
    return torch.searchsorted(total, marks).clamp(max=weights.shape[-1] - 1)


def thinned(belief: Belief, count: int) -> Belief:
    """The same belief as `count` particles of equal weight."""
    return belief.chosen(systematic(belief.weights, 0.5, count))

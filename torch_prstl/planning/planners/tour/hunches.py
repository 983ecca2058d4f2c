"""Forecasts for missions with hidden predicates, whose truth the pilot never learns.

Being too near a guard is no news: the route goes on the same either way. So each particle, a draw of all the targets
together, runs the formula's machines on its own truth, and a route is worth the mean over them. That counts a risk
once, however many steps it lasts. Particles that agree in their states and in the present step are one *case*, and
only the largest few cases are looked up in the outlook.

The outlook takes every ban to be kept after news, but the agent cannot turn away at once. So what news has won stays
*exposed* to the route's next legs, and fades as the agent would get clear.

A sighting may only show where a target is. That counts as news while the target is *scouted*: the agent wants to be
near it, and its belief is too wide for that. Otherwise the forecast is that of a pilot who ignores such sightings, and
the real one, who plans again, tends to do better.
"""

from typing import NamedTuple

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from torch_prstl.belief.filter import Belief
from torch_prstl.belief.history import hidden_traces, pairing
from torch_prstl.models.world import World
from torch_prstl.planning.planners.tour.cloud import Cloud, Particles
from torch_prstl.planning.planners.tour.company import Company, Help
from torch_prstl.planning.planners.tour.crowding import SCRAMBLE
from torch_prstl.planning.planners.tour.news import HASTE, SPENT, Forecast, Hunt, listen
from torch_prstl.planning.planners.tour.outlook import Automata, Outlook
from torch_prstl.planning.planners.tour.risk import Bounds
from torch_prstl.planning.planners.tour.scene import Rules, Scene, Sight
from torch_prstl.planning.search.clocks import Clocks
from torch_prstl.planning.search.step import Clock
from torch_prstl.runtime.tensors import State, map_tensors, picked, stored

MOST_CASES = 8
# A route is followed while the formula is open in this share of the particles.
UNDECIDED = 0.005
# The agent is clear of what it has seen once it has turned this far, in radians.
REACTION = 3.0
# A target is scouted while its spread is above this share of the distance wanted, and of what one sighting leaves.
VAGUE = 0.8


class Worlds(NamedTuple):
    particles: Particles  # a proxy's weights are those of the particles that still want it
    states: Int[Tensor, "row beam particle machine"]
    exposed: Float[Tensor, "row beam particle"]

    def widened(self, beams: int) -> "Worlds":
        return Worlds(
            self.particles.widened(beams), self.states.expand(-1, beams, -1, -1), self.exposed.expand(-1, beams, -1)
        )


class Cases(NamedTuple):
    worlds: Worlds
    shares: Float[Tensor, "row candidate case"]
    states: Int[Tensor, "row candidate case machine"]  # before the step
    near: Bool[Tensor, "row candidate case hidden"]
    chances: Float[Tensor, "row candidate case target"]
    exposed: Float[Tensor, "row candidate case"]
    each_near: Bool[Tensor, "row candidate particle hidden"]


class Hunches(NamedTuple):
    """`Eyes` round a `Cloud`. `owners` are the real targets behind the proxies."""

    cloud: Cloud
    owners: tuple[int, ...]
    cases: int

    def open(self, scene: Scene, belief: Belief, remaining: int) -> Particles:
        return self.cloud.open(scene, belief, remaining)

    def recall(
        self,
        automata: Automata,
        scene: Scene,
        belief: Belief,
        past: Float[Tensor, "row signal time"],
        time: int,
        waived: Int[Tensor, "row machine"],
    ) -> Worlds:
        """In place of `open`: the particles are paired at random, and each goes through its own past.

        `waived` has the state of each machine that is left to others, and −1 for the rest.
        """
        _, targets, count = belief.weights.shape
        real = targets - len(self.owners)
        order = pairing(real, count, past.device)[[*range(real), *self.owners]].expand_as(belief.weights)
        belief = belief.chosen(order)._replace(weights=belief.weights.gather(-1, order))
        near = hidden_traces(self.owners, belief)
        states = automata.roots.expand(len(past), count, -1)
        for step in range(time + 1):
            known = past[:, None, :, step].expand(-1, count, -1)
            states = automata.follow(states, torch.cat([known[..., :real], near[..., step], known[..., targets:]], -1))
        states = torch.where(waived[:, None] < 0, states, waived[:, None])
        return self._attend(
            automata, Worlds(self.cloud.open(scene, belief, 0), states[:, None], 0 * belief.weights[:, :1])
        )

    def share(
        self, scene: Scene, memory: Worlds, company: Company, clocks: Clocks
    ) -> tuple[Worlds, tuple[Tensor, Tensor]]:
        return memory, self.cloud.share(scene, memory.particles, company, clocks)[1]

    def look(self, scene: Scene, memory: Worlds, agent: State, clock: Clock, help: Help | None) -> Sight:
        sight, fan = self.cloud.look(scene, memory.particles, agent, clock, help), scene.world.agent.controls
        points, real = sight.pending.points, sight.chance.shape[-1] - len(self.owners)
        detection = scene.world.detection(
            tuple(part[:, None, :, :, None] for part in torch.broadcast_tensors(*agent)),
            tuple(part[:, :, None, None] for part in points),
            rough=True,
        ).flatten(2, 3)
        detection = sight.pending.by_anyone(detection)
        each_near, weights = (
            stored(detection[:, real:].movedim(1, -1) > 0),
            self._joint(memory).repeat_interleave(fan, 1),
        )
        keys = _hashed(each_near.long(), stored(_hashed(memory.states, 0)).repeat_interleave(fan, 1))
        picks, members = _largest(stored(keys), weights, self.cases)
        masses = (members * weights[:, :, None]).sum(-1)
        chances = [
            (members * (weights * detection[:, target])[:, :, None]).sum(-1) / masses.clamp(min=1e-30)
            if target in self.owners
            else sight.chance[..., target, None].expand_as(masses) * (target < real)
            for target in range(detection.shape[1])
        ]
        row, candidate = (torch.arange(size, device=picks.device) for size in picks.shape[:2])
        row, candidate = row[:, None, None], candidate[:, None]
        cases = Cases(
            memory._replace(particles=sight.pending),
            stored(masses / masses.sum(-1, keepdim=True).clamp(min=1e-30)),
            stored(memory.states[row, candidate // fan, picks]),
            stored(each_near[row, candidate, picks]),
            stored(torch.stack(chances, -1)),
            stored((members * memory.exposed.repeat_interleave(fan, 1)[:, :, None]).sum(-1)),
            each_near,
        )
        return sight._replace(pending=cases)

    def remember(
        self,
        world: World,
        pending: Cases,
        chosen: Int[Tensor, "row beam"],
        agent: State,
        missed: Float[Tensor, "row beam target"],
    ) -> Worlds:
        """Of the looks alone; `follow` does the rest."""
        particles = self.cloud.remember(world, pending.worlds.particles, chosen, agent, missed)
        return pending.worlds._replace(particles=particles)

    def follow(
        self,
        automata: Automata,
        scene: Scene,
        pending: Cases,
        worlds: Worlds,
        chosen: Int[Tensor, "row beam"],
        regions: Float[Tensor, "row candidate region"],
        hunts: tuple[Hunt, Hunt],
    ) -> Worlds:
        """Move each particle's machines on by a step without news. `hunts` are the candidates', before and after."""
        row, parent = torch.arange(len(chosen), device=chosen.device)[:, None], chosen // scene.world.agent.controls
        quiet = automata._replace(sighted=automata.sighted[:1])
        states = quiet.read(worlds.states[row, parent], regions[row, chosen, None], pending.each_near[row, chosen])
        states = stored(states[..., 0, :])
        before, after = (
            hunt.survival[row, chosen, None] * joint / joint.sum(-1, keepdim=True).clamp(min=1e-30)
            for hunt, joint in zip(hunts, (self._joint(pending.worlds)[row, parent], self._joint(worlds)), strict=True)
        )
        heard = (before - after).clamp(min=0) * ((automata.verdicts[states] >= 0) | ~automata.hunts).all(-1)
        gained = (hunts[1].won - hunts[0].won)[row, chosen, None].clamp(min=0)
        fade = 1 / (1 + scene.scales.turn[:, None, None] / REACTION)
        exposed = fade * worlds.exposed[row, parent] + gained * heard / heard.sum(-1, keepdim=True).clamp(min=1e-30)
        return self._attend(automata, Worlds(worlds.particles, states, stored(exposed)))

    def _joint(self, worlds: Worlds) -> Float[Tensor, "row beam particle"]:
        weights = worlds.particles.weights
        return (picked(weights, sorted(set(self.owners)), 1) * weights.shape[-1]).prod(1)

    def _attend(self, automata: Automata, worlds: Worlds) -> Worlds:
        weights = worlds.particles.weights
        real = weights.shape[1] - len(self.owners)
        wanted = automata.wanted[:, real : weights.shape[1]][worlds.states].any(-2).movedim(-1, 1)
        proxies = self._joint(worlds)[:, None] * wanted / weights.shape[-1]
        return worlds._replace(particles=worlds.particles._replace(weights=torch.cat([weights[:, :real], proxies], 1)))


def scouted(scene: Scene, belief: Belief) -> Bool[Tensor, "row target"]:
    world, result = scene.world, torch.zeros_like(scene.sought)
    if world.nearness is not None:
        sharpest = scene.scales.sight / 2 if world.locates is None else 2 * world.locates
        finest, spread = torch.maximum(world.nearness.squares.clamp(min=0).sqrt(), sharpest[:, None]), belief.spread()
        for proxy, owner in enumerate(world.nearness.owners):
            is_vague = spread[:, owner] > VAGUE * finest[:, proxy]
            # Where the formula asks for sightings, it says itself which of them are news.
            result[:, owner] |= is_vague & scene.sought[:, world.nearness.targets + proxy] & ~scene.sought[:, owner]
    return result


def listen_in_cases(
    rules: Rules,
    scene: Scene,
    old: Hunt,
    regions: Tensor,
    sight: Sight,
    outlook: Outlook,
    bounds: Bounds,
    time: Tensor,
    help: Help | None,
) -> tuple[Hunt, Forecast]:
    """`listen` in each case, from nothing won or spent, and then the mean over the cases."""
    cases, automata = sight.pending, outlook.automata
    count, shares = cases.shares.shape[-1], cases.shares

    def each(part: Tensor) -> Tensor:
        return part.repeat_interleave(count, 1)

    def mean(part: Tensor) -> Tensor:
        part = part.unflatten(1, (-1, count))
        return (part * shares[(...,) + (None,) * (part.ndim - 3)]).sum(2)

    before = cases.states.flatten(1, 2)
    fresh = map_tensors(lambda part: torch.zeros_like(each(part)), old)._replace(
        states=before, survival=each(old.survival)
    )
    seen = Sight(cases.chances.flatten(1, 2), each(sight.travel), sight.waste, None, map_tensors(each, sight.claimed))
    new, told = listen(rules, scene, fresh, each(regions), seen, outlook, bounds, time, help, cases.near)
    breaks = ((automata.verdicts[new.states] < 0) & (automata.verdicts[before] >= 0) & automata.hunts).float()
    spent = bounds.spend(old.spent, mean(new.spent + (breaks[..., None] * bounds.machines).sum(2)))
    bans = (breaks * automata.passive[before]).unflatten(1, (-1, count))
    forfeits = (cases.exposed[..., None] * bans / bans.sum(-1, keepdim=True).clamp(min=1)).sum(2)
    old = old._replace(won=old.won - forfeits.sum(-1), lost=old.lost + forfeits)
    sums = old.won + mean(new.won), old.lost + mean(new.lost), old.waited + mean(new.waited)
    hunt = Hunt(old.states, mean(new.survival), *sums, spent)
    has_bans = ((automata.verdicts[new.states] == 0) & automata.passive[new.states] & automata.hunts).any(-1)
    is_exposed = has_bans.unflatten(1, (-1, count)).any(2) & (cases.exposed.sum(-1) + mean(new.won) > SPENT)
    is_real = torch.arange(sight.chance.shape[-1], device=time.device) < sight.chance.shape[-1] - cases.near.shape[-1]
    return hunt, Forecast(
        old.won + mean(told.chance),
        old.won.double() - HASTE * old.waited.double() + mean(told.rank),
        old.lost + mean(told.blame),
        told.missed.unflatten(1, (-1, count)).amax(2) * is_real,
        sight.chance * is_real,
        sight.travel,
        is_exposed | (mean(told.hunting.float()) > UNDECIDED),
    )


def _hashed(parts: Int[Tensor, "*batch part"], key: Tensor | int) -> Int[Tensor, "*batch"]:
    for part in parts.unbind(-1):
        key = (key + part + 1) * SCRAMBLE
    assert isinstance(key, Tensor)
    return key


def _largest(
    keys: Int[Tensor, "row candidate particle"], weights: Float[Tensor, "row candidate particle"], count: int
) -> tuple[Int[Tensor, "row candidate case"], Float[Tensor, "row candidate case particle"]]:
    """A particle of each case, and 1 for its members. The heaviest particle left picks the next case."""
    picks, members = [], []
    for _ in range(count):
        picks.append(stored(weights.argmax(-1, keepdim=True)))
        members.append(((keys == keys.gather(-1, picks[-1])) & (weights >= 0)).float())
        weights = stored(weights - members[-1] * (weights + 1))
    return torch.cat(picks, -1), torch.stack(members, 2)

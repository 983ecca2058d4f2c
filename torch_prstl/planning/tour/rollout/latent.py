"""The belief along a route when the formula has hidden predicates, whose truth the pilot never learns.

Being too near a guard is no event: the route goes on the same either way. So each particle, a draw of all the targets
together, runs the automata on its own truth, and a route is worth the mean over them. That counts a risk once, however
many steps it lasts. Particles that agree in their states and in the present step are one *case*, and the leaf value is
looked up only for the largest few cases.

The leaf value takes every safety part to be kept after an event, but the agent cannot turn away at once. So what an
event has won stays *exposed* to the route's next legs, and fades as the agent would get clear.

A sighting may only show where a target is. That counts as an event while the target is *scouted*: the agent wants to be
near it, and its belief is too wide for that. Otherwise the estimate is that of a pilot who ignores such sightings.
"""

from typing import NamedTuple

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from torch_prstl.belief.filter import Belief
from torch_prstl.belief.history import hidden_traces, pairing
from torch_prstl.planning.beam.clock import Clocks
from torch_prstl.planning.tour.automata.stack import Automata
from torch_prstl.planning.tour.interfaces import Accrued, Estimate, Prediction, Root, Scene, Step, Survivors
from torch_prstl.planning.tour.rollout.backup import Hidden, backup
from torch_prstl.planning.tour.rollout.particles import ParticleRollout, Particles
from torch_prstl.planning.tour.search.pruning import SCRAMBLE
from torch_prstl.planning.tour.team.mates import Mates, Sightings
from torch_prstl.runtime.tensors import map_tensors, picked, stored


class Worlds(NamedTuple):
    particles: Particles  # a proxy's weights are those of the particles that still want it
    states: Int[Tensor, "row beam particle automaton"]
    exposed: Float[Tensor, "row beam particle"]
    scouted: Bool[Tensor, "row target"]

    def widened(self, beams: int) -> "Worlds":
        states, exposed = self.states.expand(-1, beams, -1, -1), self.exposed.expand(-1, beams, -1)
        return Worlds(self.particles.widened(beams), states, exposed, self.scouted)


class Cases(NamedTuple):
    worlds: Worlds
    shares: Float[Tensor, "row candidate case"]
    states: Int[Tensor, "row candidate case automaton"]  # before the step
    near: Bool[Tensor, "row candidate case hidden"]
    chances: Float[Tensor, "row candidate case target"]
    exposed: Float[Tensor, "row candidate case"]
    each_near: Bool[Tensor, "row candidate particle hidden"]


class LatentRollout(NamedTuple):
    inner: ParticleRollout
    owners: tuple[int, ...]  # the real target behind each proxy
    cases: int

    def open(self, root: Root, belief: Belief, automata: Automata, time: int) -> Worlds:
        """The targets' particles are paired at random, and each draw runs the automata over its own past."""
        (_, targets, count), past, scouted = belief.weights.shape, root.past, _scouted(root.scene, belief)
        real = targets - len(self.owners)
        order = pairing(real, count, past.device)[[*range(real), *self.owners]].expand_as(belief.weights)
        belief = belief.chosen(order)._replace(weights=belief.weights.gather(-1, order))
        near = hidden_traces(self.owners, belief)
        states = automata.roots.expand(len(past), count, -1)
        for step in range(time + 1):
            known = past[:, None, :, step].expand(-1, count, -1)
            states = automata.follow(states, torch.cat([known[..., :real], near[..., step], known[..., targets:]], -1))
        if root.waived is not None:
            states = torch.where(root.waived[:, None] < 0, states, root.waived[:, None])
        particles = self.inner.open(root, belief, automata, time)
        return self._attend(automata, Worlds(particles, states[:, None], 0 * belief.weights[:, :1], scouted))

    def share(self, scene: Scene, memory: Worlds, mates: Mates, clocks: Clocks) -> tuple[Worlds, Sightings]:
        return memory, self.inner.share(scene, memory.particles, mates, clocks)[1]

    def observe(self, step: Step, memory: Worlds) -> Prediction:
        prediction, world = self.inner.observe(step, memory.particles), step.scene.world
        fan = world.agent.controls
        points, real = prediction.pending.points, prediction.chance.shape[-1] - len(self.owners)
        detection = world.detection(
            tuple(part[:, None, :, :, None] for part in torch.broadcast_tensors(*step.agent)),
            tuple(part[:, :, None, None] for part in points),
            rough=True,
        ).flatten(2, 3)
        detection = prediction.pending.by_anyone(detection)
        each_near = stored(detection[:, real:].movedim(1, -1) > 0)
        weights = self._joint(memory).repeat_interleave(fan, 1)
        keys = _hashed(each_near.long(), stored(_hashed(memory.states, 0)).repeat_interleave(fan, 1))
        picks, members = _largest(stored(keys), weights, self.cases)
        masses = (members * weights[:, :, None]).sum(-1)
        chances = [
            (members * (weights * detection[:, target])[:, :, None]).sum(-1) / masses.clamp(min=1e-30)
            if target in self.owners
            else prediction.chance[..., target, None].expand_as(masses) * (target < real)
            for target in range(detection.shape[1])
        ]
        row, candidate = (torch.arange(size, device=picks.device) for size in picks.shape[:2])
        row, candidate = row[:, None, None], candidate[:, None]
        cases = Cases(
            memory._replace(particles=prediction.pending),
            stored(masses / masses.sum(-1, keepdim=True).clamp(min=1e-30)),
            stored(memory.states[row, candidate // fan, picks]),
            stored(each_near[row, candidate, picks]),
            stored(torch.stack(chances, -1)),
            stored((members * memory.exposed.repeat_interleave(fan, 1)[:, :, None]).sum(-1)),
            each_near,
        )
        return prediction._replace(pending=cases)

    def score(self, step: Step, before: Accrued, prediction: Prediction) -> tuple[Accrued, Estimate]:
        """The backup in each case, from nothing won or spent, and then the mean over the cases."""
        cases, automata, config = prediction.pending, step.automata, step.scene.config
        count, states, chance = self.cases, cases.states.flatten(1, 2), prediction.chance

        def each(part: Tensor) -> Tensor:
            return part.repeat_interleave(count, 1)

        def by_case(part: Tensor) -> Tensor:
            return part.unflatten(1, (-1, count))

        def mean(part: Tensor) -> Tensor:
            return (by_case(part) * cases.shares[(...,) + (None,) * (part.ndim - 2)]).sum(2)

        fresh = map_tensors(lambda part: torch.zeros_like(each(part)), before)
        fresh = fresh._replace(states=states, survival=each(before.survival))
        travel, claimed = map_tensors(each, (prediction.travel, prediction.claimed))
        seen = Prediction(cases.chances.flatten(1, 2), travel, prediction.waste, None, claimed)
        new, told = backup(step._replace(met=each(step.met)), fresh, seen, Hidden(cases.near, cases.worlds.scouted))
        verdicts = automata.verdicts[new.states]
        breaks = ((verdicts < 0) & (automata.verdicts[states] >= 0) & automata.uncertain).float()
        spent = step.bounds.spend(before.spent, mean(new.spent + (breaks[..., None] * step.bounds.automata).sum(2)))
        unsafe = by_case(breaks * automata.passive[states])
        forfeits = (cases.exposed[..., None] * unsafe / unsafe.sum(-1, keepdim=True).clamp(min=1)).sum(2)
        won, lost, waited = before.won - forfeits.sum(-1), before.lost + forfeits, before.waited
        sums = won + mean(new.won), lost + mean(new.lost), waited + mean(new.waited)
        is_restricted = by_case(((verdicts == 0) & automata.passive[new.states] & automata.uncertain).any(-1)).any(2)
        is_exposed = is_restricted & (cases.exposed.sum(-1) + mean(new.won) > config.rollout.negligible)
        is_real = torch.arange(chance.shape[-1], device=chance.device) < chance.shape[-1] - len(self.owners)
        return Accrued(before.states, mean(new.survival), *sums, spent), Estimate(
            chance=won + mean(told.chance),
            rank=won.double() - config.search.haste * waited.double() + mean(told.rank),
            blame=lost + mean(told.blame),
            missed=by_case(told.missed).amax(2) * is_real,
            sighting=chance * is_real,
            travel=prediction.travel,
            searching=is_exposed | (mean(told.searching.float()) > config.latent.undecided),
        )

    def select(self, step: Step, pending: Cases, survivors: Survivors) -> Worlds:
        """Besides Bayes' rule, each particle's automata read a step without an event."""
        scene, automata, chosen, old = step.scene, step.automata, survivors.chosen, pending.worlds
        worlds = old._replace(particles=self.inner.select(step, old.particles, survivors))
        row, parent = torch.arange(len(chosen), device=chosen.device)[:, None], chosen // scene.world.agent.controls
        quiet = automata._replace(sighted=automata.sighted[:1])
        states = quiet.read(old.states[row, parent], step.met[row, chosen, None], pending.each_near[row, chosen])
        states = stored(states[..., 0, :])
        before, after = (
            accrued.survival[row, chosen, None] * joint / joint.sum(-1, keepdim=True).clamp(min=1e-30)
            for accrued, joint in (
                (survivors.before, self._joint(old)[row, parent]),
                (survivors.after, self._joint(worlds)),
            )
        )
        seen = (before - after).clamp(min=0) * ((automata.verdicts[states] >= 0) | ~automata.uncertain).all(-1)
        gained = (survivors.after.won - survivors.before.won)[row, chosen, None].clamp(min=0)
        fade = 1 / (1 + scene.scales.turn[:, None, None] / scene.config.latent.reaction)
        exposed = fade * old.exposed[row, parent] + gained * seen / seen.sum(-1, keepdim=True).clamp(min=1e-30)
        return self._attend(automata, worlds._replace(states=states, exposed=stored(exposed)))

    def _joint(self, worlds: Worlds) -> Float[Tensor, "row beam particle"]:
        weights = worlds.particles.weights
        return (picked(weights, sorted(set(self.owners)), 1) * weights.shape[-1]).prod(1)

    def _attend(self, automata: Automata, worlds: Worlds) -> Worlds:
        weights = worlds.particles.weights
        real = weights.shape[1] - len(self.owners)
        wanted = automata.wanted[:, real : weights.shape[1]][worlds.states].any(-2).movedim(-1, 1)
        proxies = self._joint(worlds)[:, None] * wanted / weights.shape[-1]
        return worlds._replace(particles=worlds.particles._replace(weights=torch.cat([weights[:, :real], proxies], 1)))


def _scouted(scene: Scene, belief: Belief) -> Bool[Tensor, "row target"]:
    world, result = scene.world, torch.zeros_like(scene.sought)
    if world.nearness is not None:
        sharpest = scene.scales.sight / 2 if world.locates is None else 2 * world.locates
        finest, spread = torch.maximum(world.nearness.squares.clamp(min=0).sqrt(), sharpest[:, None]), belief.spread()
        for proxy, owner in enumerate(world.nearness.owners):
            is_vague = spread[:, owner] > scene.config.latent.vague * finest[:, proxy]
            # Where the formula asks for sightings, it says itself which of them are events.
            result[:, owner] |= is_vague & scene.sought[:, world.nearness.targets + proxy] & ~scene.sought[:, owner]
    return result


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

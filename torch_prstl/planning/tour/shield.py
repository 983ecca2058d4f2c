"""Model predictive shielding (Bastani): the pilot always holds routes that it has checked from its true poses.

A check rolls the controls out, and follows the hard constraint and the separation along them. It costs about as much as
a few depths of a search, and serves twice. A drone that has drifted keeps its route for as long as that passes. And a
search that has run out of time vouches for nothing beyond its last step, so each drone in turn takes the best
checked option, given the others': its new route or its old one, whole or ended early by an escape. The routes in hand
are among the options, so the team is never left less safe than it was.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor
from torch.nn.functional import pad

from torch_prstl.models.team import least_gaps
from torch_prstl.planning.tour.drone import DronePlanner, Request
from torch_prstl.planning.tour.interfaces import Scene
from torch_prstl.planning.tour.search.legs import bands_of, clearances_of, leg_error, tolerance
from torch_prstl.planning.tour.team.plan import Plans
from torch_prstl.planning.traffic import places_of, rolled_out, with_escapes
from torch_prstl.runtime.tensors import per_row, take_rows, zip_tensors
from torch_prstl.runtime.transfers import fetched

PerOption = Float[Tensor, "row option"]


class Track(NamedTuple):
    """Where each option takes one drone."""

    places: Float[Tensor, "row _option point 2"]
    clearances: Float[Tensor, "row _option step region"]
    flown: Bool[Tensor, "row _option step"]  # the route has not ended


class Check(NamedTuple):
    steps_to_breach: PerOption  # before it enters forbidden ground or breaks the separation; inf if it never does
    kept_steps: PerOption  # before it breaks any other safety part, such as a stay
    apart: Bool[Tensor, "row option"]  # it keeps the separation
    intrusion: PerOption  # its legs within the margin or the error of such a breach; early ones count most
    risk: PerOption  # the chance that an error in its legs breaks the hard constraint
    failed: Bool[Tensor, "row option"]  # it misses the co-safety part
    complete: Bool[Tensor, "row option"]  # it meets that


class Shield:
    def __init__(self, drones: Sequence[DronePlanner], separation: Float[Tensor, " variant"] | None) -> None:
        self.drones, self.separation, self.problem = drones, separation, drones[0].problem
        self.config = self.problem.config.shield

    def passes(self, request: Request, plans: Plans, within_margin: Bool[Tensor, " row"]) -> Bool[Tensor, " row"]:
        """Whether drones that have drifted may keep their routes. Those `within_margin` need no room to spare."""
        scene = self._scene(request)
        each = zip(self.drones, plans.incumbents, strict=True)
        tracks = [self._track(drone, request, one.controls[:, None, request.time : -1]) for drone, one in each]
        scene = scene._replace(disturbance=scene.disturbance * ~within_margin)
        if scene.world.margin is not None:
            scene = scene._replace(world=scene.world._replace(margin=scene.world.margin * ~within_margin))
        check = self._check(request, scene, tracks)
        soon = self.problem.config.replanning.unsteady_lookahead
        is_roomy = ((check.intrusion == 0) & (check.risk < self.config.risk)) | within_margin[:, None]
        return ((check.steps_to_breach.minimum(check.kept_steps) >= soon) & ~check.failed & is_roomy)[:, 0]

    def choose(self, request: Request, old: Plans, new: Plans) -> None:
        """Replace the routes in `new`, whose search ran out of time, by the best that pass a check."""
        time = request.time
        scene = self._scene(request)
        rows = torch.arange(len(request.rows), device=request.rows.device)
        each = list(zip(self.drones, old.incumbents, new.incumbents, strict=True))
        tracks = [
            self._track(drone, request, self._options(drone, held.controls[:, time:-1])[:, :1])
            for drone, held, _ in each
        ]
        is_proved = ~torch.stack([one.truncated | one.infeasible for one in old.incumbents]).any(0)
        may_gamble = self._may_gamble(request, new)
        for drone, held, found in each:
            # A group of options is one route, or one prefix of it, with each escape.
            options = torch.cat([self._options(drone, one.controls[:, time:-1]) for one in (found, held)], 1)
            groups = 2 * (1 + len(self.config.prefixes))
            group = torch.arange(options.shape[1], device=rows.device) * groups // options.shape[1]
            tracks[drone.index] = track = self._track(drone, request, options)
            check = self._check(request, scene, tracks)
            is_complete = check.complete | ((group == groups // 2) & is_proved[:, None] & ~check.failed)
            away = (track.places[:, :, -1] - track.places[:, :, 0]).norm(dim=-1)
            best = _first_by(
                -check.steps_to_breach,
                -check.kept_steps.clamp(max=self.config.imminent),
                check.intrusion.round(decimals=1),
                ~(is_complete & check.kept_steps.isinf()) & ~may_gamble[:, None],
                group.expand_as(away),
                away,
            )
            tracks[drone.index] = Track._make(part[rows, best, None] for part in track)
            found.controls[:, time:-1] = torch.where(request.flying[:, drone.index, None], options[rows, best], -1)
            is_proved &= is_complete[rows, best]
        for drone, _, found in each:
            found.due.fill_(time + 1)
            found.coast.zero_()
            found.infeasible.zero_()
            found.truncated.copy_(~(is_proved | check.complete[rows, best]))
            if new.team is not None:
                new.team.chart(drone, request, found, rows, torch.full_like(rows, self.config.steps))
                new.team.conflicts.copy_(~check.apart[rows, best])

    def _may_gamble(self, request: Request, new: Plans) -> Bool[Tensor, " row"]:
        """Whether a safe route that is not known to reach the goals may replace one that is.

        That is worth it only while there are targets to seek, and only if the search got far enough to steer by.
        """
        is_deep = torch.stack([one.due for one in new.incumbents]).amin(0) >= request.time + self.config.least_lasts
        if (automata := self.problem.search.automata) is None:
            return is_deep & False
        is_open = (
            (automata.verdicts[request.states] == 0) & automata.names_target & ~automata.accepts_if_idle[request.states]
        )
        return is_deep & is_open.any(1)

    def _scene(self, request: Request) -> Scene:
        return take_rows(self.problem.scene, request.variant)._replace(disturbance=request.disturbance)

    def _options(self, drone: DronePlanner, controls: Int[Tensor, "row step"]) -> Int[Tensor, "row option step"]:
        """The route and then each prefix of it, with each escape."""
        steps = torch.arange(controls.shape[1], device=controls.device)
        count = drone.problem.scene.world.agent.controls
        return torch.cat(
            [
                with_escapes(controls.masked_fill(steps >= end, -1), count)
                for end in (len(steps), *self.config.prefixes)
            ],
            1,
        )

    def _track(self, drone: DronePlanner, request: Request, controls: Int[Tensor, "row option step"]) -> Track:
        world = take_rows(drone.problem.scene.world, request.variant)
        controls = controls[..., : self.config.steps]
        path = rolled_out(world, request.agents[drone.index], controls.clamp(min=0))
        flies = request.flying[:, drone.index]
        clearances = path.new_zeros(*controls.shape, 0)
        if world.regions:
            clearances = clearances_of(world, path[:, :, :-1].unbind(-1), path[:, :, 1:].unbind(-1))
        clearances = clearances.masked_fill(~per_row(flies, clearances), torch.inf)
        return Track(places_of(path), clearances, (controls >= 0) | ~flies[:, None, None])

    def _check(self, request: Request, scene: Scene, tracks: Sequence[Track]) -> Check:
        team = zip_tensors(lambda parts: torch.stack(torch.broadcast_tensors(*parts), 2), tracks)
        flown = team.flown.all(2)
        steps = torch.arange(team.flown.shape[-1], device=scene.variant.device)
        error, unit = (size(scene, steps + 1)[:, None] for size in (leg_error, tolerance))
        violation, intrudes, risk, failed, pending = flown.new_zeros(5, *flown.shape, dtype=error.dtype)
        if self.problem.constraints.parts:
            clearances = team.clearances.amin(2)
            violation, intrudes, risky, failed, pending = self._follow(request, bands_of(clearances / unit[..., None]))
            risk = risky * torch.special.ndtr(-pad(clearances.abs(), (0, 1), value=torch.inf).amin(-1) / error)
        collides = torch.zeros_like(flown)
        if self.separation is not None:
            spare = least_gaps(team.places, request.flying) - self.separation[request.variant, None, None]
            collides = (spare < 0) & flown
            intrudes = intrudes + (spare < 2 * unit)
            risk = risk + torch.special.ndtr(-spare.abs() / (2**0.5 * error))

        def before(happens: Tensor) -> Tensor:
            return torch.where(happens & flown, steps, torch.inf).amin(-1)

        is_soon = flown & (steps < self.problem.config.replanning.unsteady_lookahead // 2)
        return Check(
            steps_to_breach=before(collides | (violation >= self.problem.config.constraints.wall_weight)),
            kept_steps=before(violation > 0),
            apart=~collides.any(-1),
            intrusion=(intrudes * is_soon * self.config.discount**steps).sum(-1),
            risk=(risk * is_soon).sum(-1),
            failed=((failed > 0) & flown).any(-1),
            complete=((failed + pending == 0) & flown).any(-1) & ~((failed > 0) & flown).any(-1),
        )

    def _follow(
        self, request: Request, bands: Int[Tensor, "row option step region"]
    ) -> Float[Tensor, "5 row option step"]:
        """The `violation`, `intrudes`, `risky`, `failed` and `pending` of the `ConstraintStatus` after each leg."""
        rows, variants, past, on_host = fetched((request.rows, request.variant, request.past, bands))
        constraints = self.problem.constraints
        lefts = self.drones[0].progressed(rows, variants, past, request.time)
        numbers = torch.tensor([[constraints.for_search(left)[0]] for left in lefts])
        noted = []
        for leg in on_host.unbind(2):
            status = constraints.advance(numbers, leg)
            numbers = status.number
            noted.append(torch.stack([status.violation, status.intrudes, status.risky, status.failed, status.pending]))
        return torch.stack(noted, -1).to(bands.device)


def _first_by(*keys: Tensor) -> Int[Tensor, " row"]:
    """Each row's option with the least of the first key; among those, of the second; and so on."""
    is_left = torch.ones_like(keys[0], dtype=torch.bool)
    for key in (key.float() for key in keys):
        is_left &= key == key.masked_fill(~is_left, torch.inf).amin(1, keepdim=True)
    return is_left.int().argmax(1)

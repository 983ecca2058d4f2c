"""A rival with no value function and no steering: it mutates a route's controls, and counts sampled successes.

It uses only the public interface, and models the flight and the signals itself. It knows cameras without falloff,
random walks, round regions, false alarms, distances to targets and regions, the coordinates x and y, and teams.
"""

import math
from typing import Any

import torch
from torch import Tensor

import torch_prstl as prstl

SCENARIOS, ROUTES, FIRST_ROUNDS, ROUNDS = 64, 16, 24, 1
WAYS = torch.cat([torch.zeros(1, 2), torch.view_as_real(torch.exp(1j * torch.arange(8) * torch.pi / 4))])


class ScenarioRival:
    def act(self, view: Any) -> Tensor:
        mission, left, episodes = view.mission, view.mission.horizon - view.time, len(view.pose)
        pose, drones = view.pose.view(episodes, -1, 3), max(len(mission.drones), 1)
        route = view.memory["route"][:, :, 1:] if view.time else torch.zeros(episodes, drones, left, dtype=torch.long)
        flown = torch.cat([view.memory["flown"], pose[:, :, None]], 2) if view.time else pose[:, :, None]
        tracks = {name: self.tracks(view, name) for name in mission.targets}
        luck = {name: torch.rand(drones, 1, 1, SCENARIOS, left) for name in tracks}
        for _ in range(ROUNDS if view.time else FIRST_ROUNDS):
            options = self.mutants(route, view.controls[0] if mission.drones else view.controls)
            # Before take-off all episodes share the route of one.
            rows = (~view.finished).nonzero()[: None if view.time else 1, 0]
            best = options[rows, self.successes(view, rows, (flown, options), tracks, luck).argmax(1)]
            route = route.index_copy(0, rows, best) if view.time else best.expand_as(route)
        view.memory["route"], view.memory["flown"] = route, flown
        return route[:, :, 0] if mission.drones else route[:, 0, 0]

    def tracks(self, view: Any, name: str) -> Tensor:
        """[episode, 1, scenario, time, 2]. A target is taken to have stood where it now is."""
        (points, weights), mission = view.belief(name), view.mission
        now = points.gather(1, weights.multinomial(SCENARIOS, True)[..., None].expand(-1, -1, 2))
        moves = WAYS[torch.randint(9, (SCENARIOS, mission.horizon + 1))] * getattr(
            mission.targets[name].motion, "speed", 0
        )
        moves[:, : view.time + 1] = 0
        return (now[:, None, :, None] + moves.cumsum(1)).clamp(*mission.area.x)

    def mutants(self, route: Tensor, controls: int) -> Tensor:
        """[episode, option, drone, step]. Option 0 is the route itself."""
        options, steps = route[:, None].repeat(1, ROUTES, 1, 1), torch.arange(route.shape[2])
        for chance in (1 / route.shape[1], 0.5, 0.3):
            first, length, control, luck = torch.rand(4, len(route), ROUTES - 1, route.shape[1], 1)
            within = (steps - (first**2 * len(steps)).long()).float()
            is_changed = (within >= 0) & (within <= length**4 * len(steps)) & (luck < chance)
            options[:, 1:] = torch.where(is_changed, (control * controls).long(), options[:, 1:])
        return options

    def poses(self, agent: Any, flown: Tensor, controls: Tensor) -> Tensor:
        """[row, option, time, 3]: those `flown`, and then those after each control."""
        speeds, turns = torch.tensor(agent.moves).float()[controls].unbind(-1)
        headings = flown[:, None, -1:, 2] + turns.deg2rad().cumsum(-1)
        legs = torch.view_as_real(speeds * torch.exp(1j * (headings - turns.deg2rad())))
        coming = torch.cat([flown[:, None, -1:, :2] + legs.cumsum(2), headings[..., None]], -1)
        return torch.cat([flown[:, None].expand(-1, ROUTES, -1, -1), coming], 2)

    def successes(self, view: Any, rows: Tensor, routes: tuple[Tensor, Tensor], tracks: dict, luck: dict) -> Tensor:
        """[row, option]. `routes` are the poses flown so far, and the options."""
        mission, signals, ends, (flown, options) = view.mission, {}, [], routes
        for drone, suffix in enumerate([f"@{name}" for name in mission.drones] or [""]):
            agent = mission.members[drone].agent
            poses = self.poses(agent, flown[rows, drone], options[rows, :, drone])[:, :, None]
            ends.append(end := poses[..., :2])
            own = {"x": end[..., 0], "y": end[..., 1]}
            for name, track in tracks.items():
                if name not in str(mission.formula):
                    continue
                way, camera = torch.view_as_complex(track[rows] - end), mission.camera
                distance, ahead = way.abs(), (way * torch.exp(-1j * poses[..., 2])).real
                in_view = (distance <= camera.range) & (ahead >= distance * math.cos(math.radians(camera.fov_deg / 2)))
                chance = camera.alpha * in_view[..., view.time + 1 :]
                seen = luck[name][drone] < chance + (1 - chance) * camera.false_alarm
                past = view.signals.get(name + suffix, view.signals[name])[rows, None, None].expand(*seen.shape[:3], -1)
                own[name], own[f"distance({name})"] = torch.cat([past, seen], -1), distance
            leg = end.diff(dim=-2, prepend=end[..., :1, :])
            for name, region in mission.regions.items():
                way = end - torch.tensor(region.center)
                back = ((way * leg).sum(-1) / leg.square().sum(-1).clamp(min=1e-9)).clamp(0, 1)
                own[name] = ((way - back[..., None] * leg).norm(dim=-1) <= region.radius).float()
                own[f"distance({name})"] = (way.norm(dim=-1) - region.radius).clamp(min=0)
            for name, values in own.items():
                signals[name + suffix] = values
                if suffix and name not in "xy":
                    either = torch.minimum if name.startswith("distance") else torch.maximum
                    signals[name] = either(signals.get(name, values), values)
        shares = prstl.verdict(mission.formula, signals).satisfied.float().mean(-1).expand(-1, ROUTES)
        if len(ends) == 2:
            shares = shares * (
                (ends[0] - ends[1])[:, :, 0, view.time :].norm(dim=-1).amin(-1) >= 1.3 * mission.separation
            )
        return shares

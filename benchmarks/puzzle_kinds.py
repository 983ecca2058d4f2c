"""Missions of regions alone that are known to have a solution: each is laid out along a random flight, its witness."""

import math
import random
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch

import torch_prstl as prstl
from torch_prstl.models.world import build_world, start_states

CAMERA = {"range": 20, "fov_deg": 60, "alpha": 0.9, "falloff": 800}


class Layout:
    """A flight, and the regions placed along it. `own` is an agent of one's own, in place of a random UAV."""

    def __init__(self, rng: random.Random, own: Any = None) -> None:
        self.rng, self.own, self.regions = rng, own, dict[str, dict]()
        turn = rng.choice([15, 24, 30, 45, 60])
        start = {"x": 0, "y": 0, "heading_deg": rng.uniform(0, 360)}
        self.agent = own or {"start": start, "speed": rng.uniform(2, 7), "turns_deg": [0, turn, -turn]}
        self.loop, self.keys = 360 // turn, dict[str, int]()

    def hover(self) -> None:
        """Controls 0 to 2 stay at full speed, 3 to 5 are at half, and 6 to 8 on the spot."""
        speed = self.agent.pop("speed")
        self.agent["speeds"] = [speed, speed / 2, 0]

    def fly(self, steps: int, circle_from: int | None = None, stops: range = range(0)) -> None:
        """Turns and straights at random; from `circle_from` on, one turn over and over. At `stops` it hovers."""
        controls: list[int] = []
        while len(controls) < steps:
            choices, longest = (self.own.controls, 4) if self.own else (3, self.loop // 2)
            controls += [self.rng.randrange(1, choices)] * self.rng.randint(1, longest)
            controls += [0] * self.rng.randint(0, 3 if self.own else 9)
        self.controls = (controls[:circle_from] + [0 if self.own else 1] * steps)[:steps]
        self.controls = [6 + one if step in stops else one for step, one in enumerate(self.controls)]
        bare = prstl.load_mission(self.mission("a", {"a": {"kind": "circle", "center": [0, 0], "radius": 1}}, 1))
        world, states = build_world([bare], torch.device("cpu")), [start_states([bare]).unbind(1)]
        for control in self.controls:
            states.append(world.advance(states[-1], torch.tensor([control])))
        self.track = np.array([[float(state[0]), float(state[1])] for state in states])
        self.headings = np.degrees([float(state[-1]) for state in states])
        self.stride = float(np.linalg.norm(np.diff(self.track, axis=0), axis=1).mean())

    def disc(self, name: str, centre: np.ndarray, radius: float) -> str:
        self.regions[name] = {"kind": "circle", "center": centre.tolist(), "radius": float(radius)}
        return name

    def goal(self, name: str, step: int, strides: float = 1.0) -> str:
        return self.disc(name, self.track[step], strides * self.stride * self.rng.uniform(0.6, 1.3))

    def polygon(self, name: str, corners: list[np.ndarray], **more: bool) -> str:
        self.regions[name] = {"kind": "polygon", "points": [corner.tolist() for corner in corners], **more}
        return name

    def fence(self, name: str, **more: bool) -> str:
        low, high = self.track.min(0) - self.stride / 2, self.track.max(0) + self.stride / 2
        return self.polygon(name, [low, np.array([high[0], low[1]]), high, np.array([low[0], high[1]])], **more)

    def rocks(self, count: int) -> str:
        """Discs in the way of short cuts, that leave the flight half a step of room."""
        names = []
        for number in range(count):
            centres = [(self.rng.choice(self.track) + self.rng.choice(self.track)) / 2 for _ in range(6)]
            rooms = [np.linalg.norm(self.track - centre, axis=1).min() for centre in centres]
            radius = max(max(rooms) - 0.7 * self.stride, 0.05 * self.stride)
            names.append(self.disc(f"rock{number}", centres[int(np.argmax(rooms))], radius))
        return f"({' | '.join(names)})"

    def gate(self, name: str, step: int) -> str:
        """A wall across the flight, with a gap of half a step."""
        middle, along = self.track[step : step + 2].mean(0), self.track[step + 1] - self.track[step]
        along = self.stride * (along / np.linalg.norm(along) if along.any() else np.array([1.0, 0.0]))
        for side, across in (("l", along[::-1] * [-1, 1]), ("r", along[::-1] * [1, -1])):
            corners = [
                middle + out * across + on * along for out, on in ((0.25, -0.2), (5, -0.2), (5, 0.2), (0.25, 0.2))
            ]
            self.polygon(name + side, corners)
        return f"{name}l | {name}r"

    def mission(self, formula: str, regions: dict | None = None, margin: float = 30) -> dict:
        points = np.zeros((1, 2)) if regions else self.track
        area = {
            axis: [math.floor(row.min() - margin), math.ceil(row.max() + margin)]
            for axis, row in zip("xy", points.T, strict=True)
        }
        return {
            "formula": formula,
            "area": area,
            "agent": self.agent,
            "camera": CAMERA,
            "regions": regions or self.regions,
        } | self.keys


Kind = Callable[[Layout], str]
KINDS: dict[str, Kind] = {}


def kind(make: Kind) -> Kind:
    KINDS[make.__name__] = make
    return make


@kind
def obstacles(at: Layout) -> str:
    at.fly(50)
    return f"F[0,44] {at.goal('goal', 43)} & G[0,50] !{at.rocks(6)}"


@kind
def gates(at: Layout) -> str:
    at.fly(45)
    walls = " | ".join(at.gate(f"wall{step}", step) for step in (10, 22, 33))
    return f"F[0,41] {at.goal('goal', 40)} & !F[0,45] ({walls} | {at.fence('out', outside=True)})"


@kind
def in_order(at: Layout) -> str:
    at.fly(62)
    formula = at.goal("g60", 60)
    for step in (48, 36, 24, 12):
        formula = f"({at.goal(f'g{step}', step)} & F[0,13] {formula})"
    return f"F[0,13] {formula}"


@kind
def in_any_order(at: Layout) -> str:
    at.fly(72)
    return " & ".join(f"F[0,72] {at.goal(f'g{step}', step)}" for step in range(9, 73, 9))


@kind
def appointments(at: Layout) -> str:
    at.fly(56)
    return " & ".join(f"F[{step},{step}] {at.goal(f'g{step}', step)}" for step in (15, 33, 54))


@kind
def fixed_delay(at: Layout) -> str:
    at.fly(45)
    return f"F[0,20] ({at.goal('a', 16)} & F[20,21] {at.goal('b', 36)}) & G[0,30] !{at.rocks(2)}"


@kind
def keys(at: Layout) -> str:
    at.fly(56)
    locks = [
        f"(!{at.goal(f'door{step}', step + 11, 2.5)} U[0,{step + 2}] {at.goal(f'key{step}', step)})"
        for step in (12, 34)
    ]
    return f"{' & '.join(locks)} & F[0,56] {at.goal('goal', 54)} & G[0,56] {at.fence('field')}"


@kind
def dwell(at: Layout) -> str:
    at.fly(60, circle_from=24)
    loop = at.track[24 : 25 + at.loop]
    centre = (loop.min(0) + loop.max(0)) / 2
    pad = at.disc("pad", centre, np.linalg.norm(loop - centre, axis=1).max() + 0.3 * at.stride)
    return f"F[0,14] {at.goal('a', 12)} & F[0,25] G[0,{at.loop + 4}] {pad}"


@kind
def patrol(at: Layout) -> str:
    at.fly(80, circle_from=10)
    posts = [at.goal(f"post{number}", 11 + number * at.loop // 3, 0.5) for number in range(3)]
    return f"G[10,50] ({' & '.join(f'F[0,{at.loop + 1}] {post}' for post in posts)})"


@kind
def choices(at: Layout) -> str:
    at.fly(48)
    lure, beyond = at.goal("lure", 4), at.disc("beyond", at.track[0] + 60 * at.stride, at.stride)
    either = f"(F[0,46] {lure} & F[0,46] {beyond}) | (F[0,22] {at.goal('a', 21)} & F[30,46] {at.goal('b', 44)})"
    return f"({either}) & (G[0,46] !{at.rocks(2)} | F[0,46] {beyond})"


@kind
def response(at: Layout) -> str:
    at.fly(56)
    alarm, base = at.goal("alarm", 18, 1.5), at.goal("base", 29)
    return f"F[0,19] {alarm} & G[0,35] ({alarm} -> F[0,15] {base}) & F[0,54] {at.goal('goal', 53)}"


@kind
def no_lingering(at: Layout) -> str:
    at.fly(50)
    zone = at.goal("zone", 22, 3)
    return f"F[0,23] {at.goal('core', 22, 0.6)} & G[0,40] F[0,9] !{zone} & F[46,48] {at.goal('goal', 47)}"


@kind
def curfew(at: Layout) -> str:
    at.fly(50)
    town = at.goal("town", 36, 3)
    return f"Pmin [F[0,29] {town} | G[0,38] !{at.goal('square', 36)} | F[0,50] !{at.fence('field')}]"


@kind
def long_way(at: Layout) -> str:
    at.fly(200)
    goals = " & ".join(f"F[0,{step + 4}] {at.goal(f'g{step}', step)}" for step in (60, 130, 195))
    return f"{goals} & G[0,200] !{at.rocks(5)}"


@kind
def permits(at: Layout) -> str:
    at.fly(56)
    at.keys["horizon"] = 56
    rules = [f"G ({at.goal(f'door{step}', step + 11, 2.5)} -> O {at.goal(f'key{step}', step)})" for step in (12, 34)]
    return f"{' & '.join(rules)} & F {at.goal('goal', 54)}"


@kind
def fresh_goods(at: Layout) -> str:
    at.fly(50)
    market, farm, dairy = at.goal("market", 46), at.goal("farm", 31), at.goal("dairy", 14)
    return f"F[0,48] ({market} & O[0,16] ({farm} & O[15,18] {dairy}) & H !{at.rocks(3)})"


@kind
def cool_down(at: Layout) -> str:
    at.fly(50)
    oven, store = at.goal("oven", 15, 1.5), at.goal("store", 40)
    return f"F[0,17] {oven} & F[0,42] {store} & G[0,50] ({store} -> H[0,18] !{oven})"


@kind
def settle(at: Layout) -> str:
    at.fly(54, circle_from=28)
    at.keys["horizon"] = 54
    a, b, c = at.goal("a", 12), at.goal("b", 26), at.goal("c", 27, 2)
    return f"[] !{at.rocks(3)} && (!{b} W {a}) && <> ({b} && X {c}) && <> [] {at.goal('end', 54, 2)}"


@kind
def thresholds(at: Layout) -> str:
    at.fly(50)
    (west, south), (east, north) = at.track.min(0) - at.stride / 2, at.track.max(0) + at.stride / 2
    low, high = at.track[[20, 45]] - at.stride, at.track[[20, 45]] + at.stride
    first, second = (
        f"{a[0]:.2f} < x < {b[0]:.2f} & {a[1]:.2f} < y < {b[1]:.2f}" for a, b in zip(low, high, strict=True)
    )
    fence = f"{west:.2f} <= x <= {east:.2f} & {south:.2f} <= y <= {north:.2f}"
    return f"F[0,21] ({first} & F[0,26] ({second})) & G[0,50] ({fence})"


@kind
def approach(at: Layout) -> str:
    at.fly(46)
    mast, middle = at.disc("mast", at.track[[5, 40]].mean(0), 0.1), at.track[[5, 40]].mean(0)
    room = 0.8 * np.linalg.norm(at.track - middle, axis=1).min()
    bearing = "true" if at.own else f"{at.headings[42] - 20:.1f} < heading_deg < {at.headings[42] + 20:.1f}"
    landing = f"distance({at.goal('strip', 42, 0.3)}) < {at.stride:.2f} & {bearing}"
    return f"F[0,44] ({landing}) & G[0,46] distance({mast}) > {room:.2f}"


@kind
def inspections(at: Layout) -> str:
    at.hover()
    at.fly(60, stops=range(18, 28))
    return f"F[0,20] G[0,8] {at.goal('mast', 20, 0.4)} & F[0,58] {at.goal('base', 56)} & G[0,60] !{at.rocks(3)}"


def puzzles(name: str, seed: int, own: Any = None) -> Iterator[tuple[dict, list[int]]]:
    """Missions of one kind, without end, each with the controls of a witness that has been checked."""
    rng = random.Random(f"{name} {seed}")
    while True:
        layout = Layout(rng, own)
        mission = layout.mission(KINDS[name](layout))
        if success_of(mission, layout.controls, samples=1) == 1:
            yield mission, layout.controls


def success_of(mission: dict, controls: list[int], samples: int) -> float:
    loaded = prstl.load_mission(mission)
    chance = float(prstl.route_probability(loaded, [(controls + [0] * 99)[: loaded.horizon]], samples)[0])
    return 1 - chance if isinstance(loaded.formula, prstl.Minimise) else chance


def with_hiker(mission: dict, controls: list[int]) -> dict:
    """The same, with a wandering hiker to be seen who starts near the witness's track, two thirds along."""
    loaded = prstl.load_mission(mission)
    world, state = build_world([loaded], torch.device("cpu")), start_states([loaded]).unbind(1)
    for control in controls[: 2 * loaded.horizon // 3]:
        state = world.advance(state, torch.tensor([control]))
    prior = {"kind": "gaussian", "mean": [float(state[0]), float(state[1])], "std": 6}
    aim = ~loaded.formula.inner if isinstance(loaded.formula, prstl.Minimise) else loaded.formula
    hiker = {"prior": prior, "motion": {"kind": "random_walk", "speed": 0.5}}
    return mission | {"formula": f"({aim}) & F[0,{loaded.horizon}] hiker", "targets": {"hiker": hiker}}

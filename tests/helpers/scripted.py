"""Scripted flights of a Pilot: the sightings are fixed beforehand, so that plans can be compared from run to run."""

import torch
from flying import CPU, box, circle, mission, polygon, start, target
from teams import drone, team

from torch_prstl.models.team import build_team, start_poses

POCKET = polygon((33, 41), (67, 38), (69, 72), (35, 74), (34, 67), (62, 66), (61, 46), (33, 48))
WIDE = {"area": {"x": [0, 600], "y": [0, 600]}, "camera": {"range": 9, "fov_deg": 360, "alpha": 0.9, "falloff": 800}}
A, B, C = target(44, 39, 5, speed=1.3), target(63, 58, 8), target(22, 52, 6, speed=0.5)
PAIR = drone(41.3, 9.2, 81), drone(62.9, 12.4, 103, speed=5.3)
ASKEW = start(29.3, 11.7, 67)

MISSIONS = {
    "particles": lambda: mission("F[0,13] a & G[0,13] (a -> F[0,8] b)", ASKEW, targets={"a": A, "b": B}),
    "particles, repeated sightings": lambda: mission(
        "G[0,7] (F[0,13] a & F[0,16] b)", ASKEW | {"camera.false_alarm": 0.02}, targets={"a": A, "b": B}
    ),
    "particles, rounded clocks": lambda: mission(
        "F[0,30] (a & F[0,25] (b & F[0,20] c))", ASKEW, targets={"a": A, "b": B, "c": C}
    ),
    "particles, risk bound": lambda: mission(
        "F[0,14] b & P<0.05 [F[0,14] a]", ASKEW, targets={"a": target(47, 36, 7), "b": B}
    ),
    "particles and regions": lambda: mission(
        "F[0,16] a & F[0,22] home & G[0,22] !pocket",
        ASKEW,
        targets={"a": target(71, 58, 9)},
        regions={"home": circle(79, 23, 6), "pocket": POCKET},
        wind={"steady": [0.7, -0.4], "gust": 0.1},
    ),
    "grid": lambda: mission("F[0,24] b", ASKEW | {"agent.speed": 12}, targets={"b": target(100, 100, 70)}, **WIDE),
    "hidden predicates": lambda: mission(
        "F[0,12] distance(b) < 8 & G[0,12] distance(a) > 5", ASKEW | {"camera.locates": 1.5}, targets={"a": A, "b": B}
    ),
    "regions": lambda: mission(
        "F[15,19] G[0,1] pen & (!door U[0,16] key) & G[3,9] !zone",
        ASKEW,
        targets={},
        regions={
            "pen": circle(68, 63, 12),
            "door": box(41, 29, 54, 58),
            "key": circle(72, 21, 7),
            "zone": circle(17, 43, 9),
        },
    ),
    "regions, in a pocket": lambda: mission(
        "F[0,24] goal & G[0,24] !pocket",
        start(39.3, 57.7, 7),
        targets={},
        regions={"goal": circle(82, 57, 4), "pocket": POCKET},
    ),
    "team": lambda: team(
        "F[0,11] a & F[0,12] b & G[0,12] !wall", PAIR, targets={"a": A, "b": B}, regions={"wall": box(50, 28, 70, 31)}
    ),
    "team, one search": lambda: team("F[0,12] (a & F[0,8] b)", PAIR, targets={"a": A, "b": B}),
    "team, regions": lambda: team(
        "F[0,12] p & F[0,12] q & F[8,16] r & G[0,16] !wall",
        PAIR,
        targets={},
        regions={"p": circle(75, 52), "q": circle(24, 47), "r": circle(52, 68), "wall": box(45, 28, 60, 31)},
    ),
    "team, grid": lambda: team(
        "F[0,14] b", [one | {"speed": 12} for one in PAIR], targets={"b": target(100, 100, 70)}, **WIDE
    ),
}
EPISODES = 3


def step(pilot, pose):
    """Episode 0 sees nothing. Episode 1 sees `a` at step 4. Episode 2 loses its pictures, and then its last drone."""
    flown, time, drones = pilot.mission, pilot.time, pose.shape[1]
    seen = {name: torch.zeros(EPISODES, drones, dtype=torch.bool) for name in flown.targets}
    looked, flying = torch.ones(2, EPISODES, drones, dtype=torch.bool)
    if "a" in seen:
        seen["a"][1, 0] = time == 4
    looked[2, -1], flying[2, -1] = not 2 <= time <= 5, time < 7
    seen = {name: flown.as_shown(flags, 1) for name, flags in seen.items()}
    dropouts = {"flying": flying} if flown.drones else {}
    return pilot.step(flown.as_shown(pose, 1), seen, flown.as_shown(looked, 1), **dropouts).view(EPISODES, drones)


def first_pose(flown):
    return start_poses([flown] * EPISODES)


def moved(flown, pose, controls, time):
    """The poses after the controls of the step `time`. The second step pushes episode 1 off its route."""
    pose = build_team([flown] * EPISODES, CPU).advance(pose, torch.as_tensor(controls))
    pose[1, 0, 0] += 1.9 * (time == 1)
    return pose

"""Is the default planner ever beaten by a simple rival, on formulas drawn from the grammar? Is its first score honest?

    python benchmarks/rivals.py [--missions 300] [--seed 0] [--plain] [--shard 0/1] [--cache FOLDER]

The rivals are `paper`, `greedy` and `scenario_rival.py`, on the same 96 episodes. A rival is *clearly* better if it
wins a tenth of the episodes more, and three standard deviations more. A mission is drawn again if every planner
succeeds less than 0.15 of the time, or if it is decided at step 0. `--plain` keeps to future operators, static targets
and one drone.
"""

import argparse
import hashlib
import itertools
import logging
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch
from scenario_rival import ScenarioRival
from torch import Tensor

import torch_prstl as prstl

EPISODES = 96


def atom(rng: np.random.Generator, drones: list[str], is_plain: bool) -> str:
    kinds = ["a", "b", "a", "b", "zone"]
    if not is_plain:
        kinds += [f"distance({rng.choice(['a', 'b'])}) < {rng.choice([8, 15, 25])}"] * 2
        kinds += [f"distance(zone) < {rng.choice([5, 15])}", f"{rng.choice(['x', 'y'])} < {rng.integers(30, 70)}"]
    name, _, test = str(rng.choice(kinds)).partition(" ")
    whose = f"@{rng.choice(drones)}" if drones and (name in "xy" or rng.random() < 0.3) else ""
    text = f"({name}{whose} {test})" if test else name + whose
    return "!" + text if rng.random() < 0.35 else text


def formula(rng: np.random.Generator, depth: int, drones: list[str], is_plain: bool) -> str:
    if depth == 0:
        return atom(rng, drones, is_plain)
    one, other = (formula(rng, int(own), drones, is_plain) for own in (depth - 1, rng.integers(depth)))
    first = int(rng.choice([0, 0, 0, 3, 8]))
    long, short = (f"[{first},{first + rng.integers(*span)}]" for span in ((6, 16 if is_plain else 26), (1, 8)))
    shapes = {f"F{long} {one}": 3, f"G{short} {one}": 2, f"({one} & {other})": 2, f"({one} | {other})": 1}
    shapes |= {f"({other} -> {one})": 1, f"({other} U{long} {one})": 1}
    if not is_plain:
        shapes |= {
            f"O[0,{rng.integers(1, 9)}] {one}": 0.5,
            f"H[0,{rng.integers(1, 5)}] {one}": 0.5,
            f"G{long} {one}": 0.5,
        }
    return str(rng.choice(list(shapes), p=np.array([*shapes.values()]) / sum(shapes.values())))


def missions(seed: int, is_plain: bool = False) -> Iterator[dict]:
    rng = np.random.default_rng(seed)

    def sometimes(chance: float) -> bool:
        return rng.random() < chance and not is_plain

    def place() -> list[float]:
        return rng.uniform(25, 75, 2).round(1).tolist()

    while True:
        drones = ["one", "two"] if sometimes(0.2) else []
        text = formula(rng, int(rng.integers(2, 4)), drones, is_plain)
        moves = {"speeds": [0, 5]} if sometimes(0.3) else {"speed": 5}
        starts = [dict(zip(("x", "y", "heading_deg"), [*place(), int(rng.integers(360))], strict=True)) for _ in "12"]
        agents = [{"start": start, "turns_deg": [0, 45, -45]} | moves for start in starts]
        camera = {"range": int(rng.choice([18, 30])), "fov_deg": int(rng.choice([90, 360])), "falloff": np.inf}
        camera |= {"alpha": float(rng.choice([0.7, 0.9, 0.99])), "false_alarm": 0.05 * sometimes(0.2)}
        targets = {
            name: {
                "prior": {"kind": "gaussian", "mean": place(), "std": int(rng.choice([3, 8]))},
                "motion": {"kind": "random_walk", "speed": 1.5 * sometimes(0.3)},
            }
            for name in "ab"
        }
        mission = {
            "formula": text,
            "area": {"x": [0, 100], "y": [0, 100]},
            "camera": camera | ({"locates": 2} if sometimes(0.2) else {}),
            "targets": targets,
            "regions": {"zone": {"kind": "circle", "center": place(), "radius": 12}},
        }
        mission |= (
            {"agents": dict(zip(drones, agents, strict=True)), "separation": 3} if drones else {"agent": agents[0]}
        )
        is_apart = np.hypot(*(starts[0][axis] - starts[1][axis] for axis in "xy")) > 15
        names = set(text.replace("distance", "")) & {"a", "b"}
        if names and 0 < prstl.parse(text).horizon <= 60 and (is_apart or not drones):
            yield mission


def successes_of_rivals(mission: dict, settings: dict, cache: str) -> list[Tensor]:
    """They take most of the time, so they can be kept in the folder `cache`."""
    file = Path(cache, hashlib.sha256(repr((mission, settings)).encode()).hexdigest()[:16])
    if cache and file.exists():
        return torch.load(file)
    found = [prstl.simulate(mission, rival, **settings).success for rival in ("paper", "greedy", ScenarioRival())]
    if cache:
        file.parent.mkdir(parents=True, exist_ok=True)
        torch.save(found, file)
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    for name, default in {"missions": 300, "seed": 0, "shard": "0/1", "cache": ""}.items():
        parser.add_argument(f"--{name}", type=type(default), default=default)
    parser.add_argument("--plain", action="store_true")
    options = parser.parse_args()
    logging.disable(logging.WARNING)
    (shard, shards), rows = map(int, options.shard.split("/")), []
    settings = {"episodes": EPISODES, "particles": 256, "compile": False, "progress": False}
    for number, mission in itertools.islice(enumerate(missions(options.seed, options.plain)), shard, None, shards):
        torch.manual_seed(number)
        ours = prstl.simulate(mission, **settings)
        if not ours.steps.any():
            continue
        rivals = successes_of_rivals(mission, settings, options.cache)
        best, score = max(rivals, key=torch.count_nonzero), float(ours.scores[:, 0].mean())
        rates = [float(one.float().mean()) for one in (ours.success, *rivals, best)]
        if max(rates) < 0.15:
            continue
        lost, won = int((best & ~ours.success).sum()), int((ours.success & ~best).sum())
        faults = {
            "beaten": lost - won > max(3 * (lost + won) ** 0.5, EPISODES / 10),
            "off": abs(score - ours.success_rate) > 0.15,
            "falsely sure": score >= 0.995 and ours.success_rate < 0.95,
        }
        rows.append([*rates, *faults.values()])
        if found := [name for name, is_found in faults.items() if is_found]:
            figures = f"{ours.success_rate:.2f}, first score {score:.2f}, best rival {rates[-1]:.2f}"
            print(f"{number} {', '.join(found)}: {figures}: {mission['formula']}", flush=True)
        if len(rows) >= options.missions / shards:
            break
    means, counts = np.mean(rows, 0)[:5], np.sum(rows, 0)[5:]
    print("mean success: tour {:.3f}, paper {:.3f}, greedy {:.3f}, scenarios {:.3f}, best rival {:.3f}".format(*means))
    print(
        f"of {len(rows)} missions:",
        "beaten on {:.0f}, score off by over 0.15 on {:.0f}, falsely sure on {:.0f}".format(*counts),
    )


if __name__ == "__main__":
    main()

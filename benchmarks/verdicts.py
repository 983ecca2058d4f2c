"""How often the sequential test behind `require` is wrong, and how many episodes it takes, on simulated outcomes.

python benchmarks/verdicts.py [--require 0.9] [--episodes 256] [--cells 20000]
"""

import argparse
from collections import Counter

import numpy as np

from torch_prstl.sweeps.sequential import MEETS, MISSES, VERDICTS, decide

# True rates, as a share of the way from the required one to 0 (if negative) or to 1.
OFFSETS = (-0.45, -0.22, -0.11, -0.055, -1e-6, 0.0, 0.5, 0.7, 0.9)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--require", type=float, default=0.9)
    parser.add_argument("--episodes", type=int, default=256)
    parser.add_argument("--cells", type=int, default=20_000)
    options = parser.parse_args()
    required = options.require
    random = np.random.default_rng(0)
    print("true rate", *(f"{name:>10}" for name in (*VERDICTS, "wrong", "episodes")))
    for offset in OFFSETS:
        rate = required + offset * (required if offset < 0 else 1 - required)
        cells = (random.random(options.episodes) < rate for _ in range(options.cells))
        decisions = [decide(successes, required, options.episodes) for successes in cells]
        counts = Counter(decision.verdict for decision in decisions)
        wrong = MEETS if rate < required else MISSES
        shares = (f"{counts[verdict] / options.cells:10.1%}" for verdict in (*VERDICTS, wrong))
        print(f"{rate:9.6f}", *shares, f"{np.mean([decision.episodes for decision in decisions]):10.0f}")


if __name__ == "__main__":
    main()

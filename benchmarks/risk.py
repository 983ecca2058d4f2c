"""What a bound on risk costs in success, on examples/missions/wary.yaml.

python benchmarks/risk.py [--bounds 0.01 0.05 0.3] [--episodes 2000]
"""

import argparse
from pathlib import Path

import torch_prstl as prstl
from torch_prstl.planning.settings import PlannerSettings
from torch_prstl.runtime.device import resolve_device
from torch_prstl.simulation.simulator import Episode, simulate

MISSION = Path(__file__).parents[1] / "examples" / "missions" / "wary.yaml"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--bounds", type=float, nargs="+", default=[0.01, 0.05, 0.3])
    parser.add_argument("--episodes", type=int, default=2000)
    options, data = parser.parse_args(), prstl.load_mission(MISSION).to_dict()
    for bound in options.bounds:
        mission = prstl.load_mission(data | {"formula": f"F[0,40] person & P<{bound} [F[0,40] sentry]"})
        episodes = [Episode(mission, 0, number) for number in range(options.episodes)]
        flights = simulate(episodes, PlannerSettings(), particles=1024, device=resolve_device("auto"), compile=False)
        risk, success = flights.seen[:, 0, 1].any(1).float().mean(), flights.success.float().mean()
        print(f"bound {bound}: the sentry is seen in {risk:.3f} of flights, and {success:.3f} succeed", flush=True)


if __name__ == "__main__":
    main()

"""What a compiled step would ask of a GPU, counted on the tests' stand-in for one.

    python benchmarks/gpu_launches.py [search/tour retrieve/tour ...]

Steps that record a CUDA graph are counted apart, and so is step 0, which makes the first plan.
"""

import statistics
import sys
from pathlib import Path
from unittest.mock import patch

import torch_prstl as prstl
from torch_prstl.planning.settings import PlannerSettings
from torch_prstl.runtime.replay import Replayer
from torch_prstl.simulation.simulator import Episode, Simulator

CASES = ("search/tour", "surveillance/tour", "retrieve/tour", "team/tour", "search/paper")


def main() -> None:
    sys.path.append(str(Path(__file__).parents[1] / "tests" / "helpers"))
    import stand_in

    device, books = stand_in.start(), stand_in.books
    print("Median and most in a step of 8 episodes.")
    for case in sys.argv[1:] or CASES:
        name, planner = case.rsplit("/", 1)
        mission = prstl.load_mission(name)
        episodes = [Episode(mission, 0, number) for number in range(8)]
        simulator = Simulator(episodes, PlannerSettings(planner), particles=256, device=device, compile=True)
        left, costs = simulator.step(), []
        while left:
            books.clear()
            with patch.object(Replayer, "_record", autospec=True, side_effect=Replayer._record) as record:
                left = simulator.step()
            costs += [] if record.called else [(books.launches.total(), books.graphs.total(), books.waits.total())]
        columns = zip(("launches outside graphs", "graphs", "waits"), zip(*costs, strict=True), strict=True)
        figures = "; ".join(f"{label} {statistics.median_low(each)}, {max(each)}" for label, each in columns)
        print(f"{case}: {figures}; {simulator.controller.time - len(costs)} other steps recorded graphs", flush=True)


if __name__ == "__main__":
    main()

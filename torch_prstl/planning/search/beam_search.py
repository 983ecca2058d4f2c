"""The loop around `extend`: it drops settled episodes between steps and stops when none is left."""

from typing import Any

import torch
from jaxtyping import Bool
from torch import Tensor

from torch_prstl.planning.search.clocks import Clocks
from torch_prstl.planning.search.step import Beams, Outcome, Rules, Scene, extend
from torch_prstl.planning.task import Situation, Task
from torch_prstl.runtime.compiler import Compiler, padded_size
from torch_prstl.runtime.deadline import deadline
from torch_prstl.runtime.tensors import map_tensors, put_rows, take_rows

# Asking which searches are settled stalls a GPU, so it is asked less often there.
CPU_STEPS_PER_CHECK = 1
GPU_STEPS_PER_CHECK = 4


def steps_per_check(device: torch.device) -> int:
    return CPU_STEPS_PER_CHECK if device.type == "cpu" else GPU_STEPS_PER_CHECK


class BeamSearch:
    def __init__(self, task: Task, rules: Rules, width: int, clocks: Clocks, compiler: Compiler, drone: int) -> None:
        self.drone = drone
        self.task, self.rules, self.width, self.clocks, self.compiler = task, rules, width, clocks, compiler

    def run(
        self, situation: Situation, time: int, banned: Bool[Tensor, "row region time"], context: Any, memory: Any
    ) -> Outcome:
        scene = self.compiler.pack(Scene(situation.world, situation.scales, banned, situation.turn.unsafe, context))
        beams = self.root(situation, memory)
        result = map_tensors(torch.clone, beams.outcome)
        places = torch.arange(len(banned), device=banned.device)
        deepest = min(self.rules.lookahead, self.task.horizon - time)
        deadline().begin()
        for depth in range(1, deepest + 1):
            if depth > 1 and deadline().cuts():
                break
            clock = self.clocks.at(time, depth)
            beams = self.compiler.call(extend, self.rules, (scene, self.compiler.pack(beams)), clock, self.drone)
            if depth % steps_per_check(banned.device) or depth == deepest:
                continue
            going = (~beams.outcome.settled).nonzero()[:, 0]
            if len(going) == 0:
                break
            if padded_size(len(going)) < len(places):
                put_rows(result, beams.outcome, places)
                scene, beams, places = take_rows((scene, beams, places), self.compiler.pad(going))
                scene = self.compiler.pack(scene)
        put_rows(result, beams.outcome, places)
        return result

    def root(self, situation: Situation, memory: Any) -> Beams:
        """The past run, as the one live beam."""
        past, count = situation.past, len(situation.past)
        penalty = past.new_full((count, self.width), -torch.inf, dtype=torch.float64)
        penalty[:, 0] = 0
        outcome = Outcome(
            past.new_zeros(count, dtype=torch.bool),
            past.new_zeros(count, len(self.task.conjuncts)),
            torch.zeros_like(past),
            past.new_zeros(count, dtype=torch.long),
            past.new_full((count, self.width, self.rules.lookahead), -1, dtype=torch.int32),
        )
        agent = tuple(part[:, None].expand(-1, self.width) for part in situation.state)
        return Beams(agent, situation.belief.points, penalty, memory, outcome)

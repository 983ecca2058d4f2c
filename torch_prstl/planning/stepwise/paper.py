"""The paper's planner (Yoo and Belta): a beam search from the run so far, whose first control is flown."""

import math
from collections.abc import Sequence

import torch
from jaxtyping import Bool, Float
from torch import Tensor
from torch.nn.functional import pad

from torch_prstl.logic.formula import Formula
from torch_prstl.planning.beam.clock import Clocks
from torch_prstl.planning.beam.loop import BeamSearch, Front, final_outcome
from torch_prstl.planning.stepwise.paper_step import FLOOR, Beams, Outcome, Rules, Scene, extend
from torch_prstl.planning.stepwise.situation import Plan, Situation
from torch_prstl.planning.stepwise.traces import as_misses, relaxed_scores
from torch_prstl.runtime.compiler import Compiler


class PaperPlanner:
    """A `Planner`, and the `Expander` of its own search."""

    least_depth = 1

    def __init__(
        self, rules: Rules, width: int, clocks: Clocks, forbidden: Bool[Tensor, "region time"], compiler: Compiler
    ) -> None:
        self.rules, self.width, self.clocks, self.forbidden, self.compiler = rules, width, clocks, forbidden, compiler
        self.sought = torch.tensor(rules.task.helps, device=forbidden.device).float()

    def first_notes(self) -> list[int]:
        return []

    def plan(self, situation: Situation, time: int) -> Plan:
        task = self.rules.task
        setting = (self.compiler.pack(self._scene(situation)), time, situation.turn.drone)
        depths = min(self.rules.lookahead, task.horizon - time)
        outcome: Outcome = final_outcome(BeamSearch(self, self.compiler).run(setting, self._root(situation), depths))

        def score(formulas: Sequence[Formula]) -> Float[Tensor, "row formula"]:
            last = time + (outcome.routes[:, 0] >= 0).sum(-1, keepdim=True)
            return relaxed_scores(task, outcome.misses, last, formulas)

        claims = outcome.misses.masked_fill(torch.arange(task.horizon + 1, device=self.sought.device) <= time, 0)
        return Plan(outcome.conjuncts, outcome.candidates, outcome.routes, situation.notes, score, claims)

    def expand(self, setting: tuple[Scene, int, int], front: Front, depth: int) -> tuple[Front, None]:
        scene, time, drone = setting
        rows = scene, *self.compiler.pack((front.beams, front.outcome))
        beams, outcome = self.compiler.call(extend, self.rules, rows, self.clocks.at(time, depth), drone)
        return Front(front.rows, beams, outcome), None

    def compact(self, front: Front) -> Front:
        return front

    def _scene(self, situation: Situation) -> Scene:
        world = situation.world
        belief = situation.belief
        count = len(situation.past)
        sought = self.sought.expand(count, -1) if world.heeded is None else self.sought * world.heeded
        # Over a wide belief a real look is worth little, and the floor must stay well below that.
        look = situation.scales.footprint[:, None] / (math.tau * belief.spread().square())
        share = pad((0.1 * look / FLOOR).clamp(max=1), (0, len(world.regions)), value=1)
        forbidden = self.forbidden.expand(count, -1, -1)
        fresh = sought * (1 - situation.past.amax(-1))
        return Scene(world, situation.scales, forbidden, situation.turn.unsafe, belief.weights, sought * share, fresh)

    def _root(self, situation: Situation) -> Front:
        """The run so far, as the one live beam."""
        past, count = situation.past, len(situation.past)
        penalty = past.new_full((count, self.width), -torch.inf, dtype=torch.float64)
        penalty[:, 0] = 0
        outcome = Outcome(
            depth=past.new_zeros(count, dtype=torch.long),
            conjuncts=past.new_zeros(count, len(self.rules.task.conjuncts)),
            misses=torch.zeros_like(past),
            candidates=past.new_zeros(count, dtype=torch.long),
            routes=past.new_full((count, self.width, self.rules.lookahead), -1, dtype=torch.int32),
        )
        agent = tuple(part[:, None].expand(-1, self.width) for part in situation.state)
        misses = (as_misses(past) + situation.turn.claims)[:, :, None].expand(-1, -1, self.width, -1)
        beams = Beams(agent, situation.belief.points, penalty, misses)
        return Front(torch.arange(count, device=past.device), beams, outcome)

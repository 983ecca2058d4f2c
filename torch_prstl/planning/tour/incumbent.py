"""The route that each episode's drone is flying, with what is expected along it."""

from typing import NamedTuple

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from torch_prstl.logic.parts import mission_parts
from torch_prstl.planning.tour.problem import Problem
from torch_prstl.runtime.tensors import join, per_row

# The key of each field in a pilot archive, after `route_`. Users' files have these, so they never change.
ARCHIVE_KEYS = {
    "controls": "controls",
    "chances": "chances",
    "watched": "watched",
    "needed": "needed",
    "spent": "spent",
    "blame": "shares",
    "reliability": "keeps",
    "constraining": "binding",
    "pose": "pose",
    "expected": "expected",
    "disturbance": "disturbance",
    "due": "until",
    "coast": "coast",
    "infeasible": "stuck",
    "truncated": "cut",
}


class Incumbent(NamedTuple):
    """Its tensors change in place. Their `time` is the mission's, and does not count from when the route was made."""

    controls: Int[Tensor, "row time"]
    chances: Float[Tensor, "row time"]  # these four as in a `Route`, but the risk is that of the whole flight
    watched: Bool[Tensor, "row time target"]
    needed: Bool[Tensor, "row time target"]
    spent: Float[Tensor, "row time bound"]
    blame: Float[Tensor, "row part"]  # each part's share of the chance of failure
    reliability: Float[Tensor, "row part"]  # the chance that the route meets each part's hard constraint
    constraining: Bool[Tensor, "row target"]  # a sighting could change the hard constraint
    pose: Float[Tensor, "row state"]  # where the drone should now be
    expected: Float[Tensor, "row state"]  # where its latest control should have taken it, from where it truly was
    disturbance: Float[Tensor, " row"]  # an estimate of the standard deviation of a step's error, in metres
    due: Int[Tensor, " row"]  # the time at which a new route is due, unless the drone then coasts
    coast: Int[Tensor, "row 2"]  # between these times it keeps the safety parts, so it stays if no target matters
    infeasible: Bool[Tensor, " row"]  # the widest search has found no way to meet the hard constraint
    truncated: Bool[Tensor, " row"]  # its search ran out of time, so it may not meet the co-safety part

    @staticmethod
    def blank(problem: Problem, variant: Int[Tensor, " row"]) -> "Incumbent":
        """No route yet, for rows of these variants."""
        count = len(variant)
        times = problem.task.horizon + 1
        parts = len(mission_parts(problem.missions[0].formula))
        pose = join(problem.start)[variant]
        flags = pose.new_zeros(count, times, problem.task.targets, dtype=torch.bool)
        return Incumbent(
            controls=variant.new_full((count, times), -1),
            chances=pose.new_zeros(count, times),
            watched=flags,
            needed=flags.clone(),
            spent=pose.new_zeros(count, times, len(problem.search.bounds.budgets)),
            blame=pose.new_zeros(count, parts),
            reliability=pose.new_ones(count, parts),
            constraining=flags[:, 0].clone(),
            pose=pose,
            expected=pose.clone(),
            disturbance=pose.new_zeros(count),
            due=torch.zeros_like(variant),
            coast=variant.new_zeros(count, 2),
            infeasible=pose.new_zeros(count, dtype=torch.bool),
            truncated=pose.new_zeros(count, dtype=torch.bool),
        )

    def silence(self, rows: Bool[Tensor, " row"], time: int) -> None:
        """From `time` on, these rows' routes add nothing to the team's score, nor to its risk."""
        self.chances[:, time:].masked_fill_(rows[:, None], 1)
        self.spent[:, time:] = torch.where(rows[:, None, None], self.spent[:, time, None], self.spent[:, time:])

    def drop_out(self, rows: Bool[Tensor, " row"], time: int) -> None:
        """Void the routes of these rows, in which the drone no longer flies."""
        self.silence(rows, time)
        flags = ((part, False) for part in (self.watched, self.needed, self.constraining, self.infeasible))
        for part, value in ((self.controls, -1), (self.due, self.controls.shape[1]), (self.reliability, 1), *flags):
            part.masked_fill_(per_row(rows, part), value)

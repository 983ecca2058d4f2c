"""A pilot's true chance of success from where it is: copies of it fly on, each in a world drawn from its belief."""

import torch
from jaxtyping import Float
from torch import Tensor

from torch_prstl.belief.history import hidden_traces, joint_sample
from torch_prstl.estimation.monitor import succeeds
from torch_prstl.models.noise import episode_keys
from torch_prstl.planning.controller import Controller
from torch_prstl.runtime.tensors import pieces
from torch_prstl.simulation.hidden import HiddenWorld
from torch_prstl.simulation.stage import Stage

PASTS = 1024


@torch.no_grad()
def rehearse(controller: Controller, samples: int, seed: int, at_once: int) -> Float[Tensor, " row"]:
    """All rows must fly one mission. They meet the same luck, so that a row's result does not depend on the others."""
    chances = present_score(controller)
    going = (~controller.finished).nonzero()[:, 0]
    worlds = joint_sample(controller.belief_of(going), samples)
    wins = torch.zeros(len(going), samples, device=going.device)
    for copies in pieces(torch.arange(wins.numel(), device=going.device), at_once):
        row, sample = copies // samples, copies % samples
        twin = controller.fork(going[row])
        # Negative numbers keep these worlds apart from the simulator's episodes.
        keys = episode_keys([seed] * len(copies), (-1 - sample).tolist(), going.device)
        hidden = HiddenWorld([twin.mission] * len(copies), keys)
        hidden.times += max(twin.time, 0)
        hidden.departures = torch.where(twin.progress.flying, torch.inf, 0.0)  # a pilot foresees no dropout
        hidden.put(twin.progress.pose, twin.progress.pose, tuple(part[row, :, sample, None] for part in worlds.points))
        if hidden.trace is not None and (nearness := twin.team.world.nearness) is not None and twin.time >= 0:
            pasts = hidden_traces(nearness.owners, worlds)[row, sample]
            hidden.trace[:, :, 0, twin.mission.signals.unobserved] = pasts.transpose(1, 2) > 0
        stage = Stage(hidden, twin)
        fly_on(stage, twin)
        wins[row, sample] = stage.success().float()
    chances[going] = wins.mean(1)
    return chances


def fly_on(stage: Stage, twin: Controller) -> None:
    """To the end of every episode. `twin` is the stage's pilot."""
    if twin.time < 0:
        stage.look()
    while not twin.finished.all():
        control = twin.intent[:, twin.time]
        # The control that the pilot has already given stands.
        is_given = ((control >= 0) | ~twin.progress.flying).all()
        stage.hidden.step(control.clamp(min=0) if is_given else twin.plan(~twin.finished))
        stage.look()
        twin.intent[:, twin.time :] = -1


def present_score(controller: Controller) -> Float[Tensor, " row"]:
    """The controller's score; or, where a flight has ended without a verdict, the belief that it has succeeded."""
    scores, progress, nearness = controller.score(), controller.progress, controller.team.world.nearness
    if nearness is not None:
        for row in (controller.finished & ~progress.succeeded & ~progress.failed).nonzero():
            traces = progress.past[row].repeat(PASTS, 1, 1)
            pasts = hidden_traces(nearness.owners, joint_sample(controller.belief_of(row), PASTS))
            traces[:, controller.mission.signals.unobserved] = pasts[0].float()
            scores[row] = succeeds(controller.mission, traces).float().mean()
    return scores

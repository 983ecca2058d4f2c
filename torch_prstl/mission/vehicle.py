"""The agent, its camera, and the wind that it flies in."""

import inspect
import itertools
import math
from numbers import Integral
from typing import Annotated, Any, ClassVar

import torch

from torch_prstl.inputs.cautions import warn
from torch_prstl.inputs.errors import KeyProblem, MissionError, shown
from torch_prstl.inputs.fields import (
    POSITIVE,
    Chance,
    NonNegative,
    Number,
    Pair,
    Positive,
    Section,
    Share,
    is_positive,
    listed,
    within,
)
from torch_prstl.inputs.limits import MAX_DRAWS, MAX_SPEEDS, MAX_TURNS
from torch_prstl.inputs.text import composed
from torch_prstl.mission.custom import Custom, or_custom

HEADINGS = ("heading", "yaw", "theta", "psi")
_TRIAL_STEPS = 6


class Start(Section):
    x: Number
    y: Number
    heading_deg: Number


class Agent(Section):
    start: Start
    speed: Positive | None = None
    speeds: Annotated[tuple[NonNegative, ...], listed("speeds such as [0, 3, 6]", 1, MAX_SPEEDS)] | None = None
    turns_deg: Annotated[tuple[Number, ...], listed("angles such as [0, 45, -45]", 1, MAX_TURNS)]
    sparse_keys: ClassVar[tuple[str, ...]] = ("speed", "speeds")

    def model_post_init(self, context: Any) -> None:
        if self.speed is None and self.speeds is None:
            raise KeyProblem("speed", "is missing; add it, or speeds for an agent that can slow down")
        if self.speed is not None and self.speeds is not None:
            raise KeyProblem("speeds", "stands in place of speed; remove one of them")
        if not is_positive(self.top_speed):
            raise KeyProblem("speeds", f"the greatest must be {POSITIVE}")

    @property
    def moves(self) -> tuple[tuple[float, float], ...]:
        """The speed and the turn of each control. The turn changes fastest."""
        return tuple(itertools.product(self.speeds or [self.speed or 0.0], self.turns_deg))

    @property
    def top_speed(self) -> float:
        return max(self.speeds or [self.speed or 0.0])


class Wind(Section):
    steady: Pair = (0.0, 0.0)  # metres a step
    gust: NonNegative = 0.0  # standard deviation of a fresh push along each axis, metres a step


class Camera(Section):
    range: Positive
    fov_deg: Annotated[float, within("above 0 and at most 360", lambda value: 0 < value <= 360)]
    alpha: Chance
    falloff: Annotated[float, within(f"{POSITIVE}, or .inf for none", is_positive, most=math.inf)]
    false_alarm: Share = 0.0
    locates: NonNegative | None = None  # the standard deviation of a reported position along each axis, in metres
    sparse_keys: ClassVar[tuple[str, ...]] = ("locates",)


_AGENT = or_custom(lambda data, _: Agent.model_validate(data), "start", "controls", "step")
READ_AGENT: Any = _AGENT.func
AnyAgent = Annotated[Agent | Custom, _AGENT]
AnyCamera = Annotated[Camera | Custom | None, or_custom(lambda data, _: Camera.model_validate(data), "likelihood")]


def agent_draws(agent: Agent | Custom) -> int:
    """How many uniform numbers a step of the agent takes. A `step` without `noise` takes none, whatever `draws` is."""
    if isinstance(agent, Agent):
        return 0
    draws = getattr(agent.model, "draws", None)
    if not _takes(agent.model.step, 3) or (not draws and _takes(agent.model.step, 2)):
        return 0
    if isinstance(draws, bool) or not isinstance(draws, Integral) or not 1 <= int(draws) <= MAX_DRAWS:
        raise KeyProblem(
            "agent",
            f"{type(agent.model).__name__} has step(state, control, noise), so it needs `draws` "
            f"from 1 to {MAX_DRAWS}, the number of uniform numbers in noise; its draws is {shown(draws)}",
        )
    return int(draws)


def _takes(method: Any, count: int) -> bool:
    try:
        inspect.signature(method).bind(*range(count))
    except (TypeError, ValueError):  # compiled code may have no signature
        return False
    return True


def coordinates_of(agent: Agent | Custom) -> tuple[str, ...]:
    """The names of the state's coordinates. An own agent that gives none has only x and y named."""
    if isinstance(agent, Agent):
        return "x", "y", "heading"
    agent_draws(agent)  # so that a bad count is refused when the mission is loaded
    names, size = _given_names(agent), _start(agent).numel()
    if names is None:
        return ("x", "y")[:size]
    if not len(set(names)) == len(names) == size:
        raise KeyProblem(
            "agent", f"coordinates must be {size} different names, one for each of start, not {shown(names)}"
        )
    return names


def _given_names(agent: Custom) -> tuple[str, ...] | None:
    """A model may have an attribute `coordinates` that is something else."""
    names = getattr(agent.model, "coordinates", None)
    if not (isinstance(names, list | tuple) and names and all(isinstance(name, str) for name in names)):
        return None
    return tuple(composed(name) for name in names)


def heading_axis(agent: Agent | Custom) -> int | None:
    """The coordinate along which the built-in camera looks, if there is one."""
    if isinstance(agent, Custom) and _given_names(agent) is None:
        return 2 if _start(agent).numel() > 2 else None
    names = coordinates_of(agent)
    return next((names.index(name) for name in HEADINGS if name in names), None)


def check_heading(agent: Agent | Custom, camera: Camera) -> None:
    if isinstance(agent, Agent) or (camera.fov_deg >= 360 and _start(agent).numel() > 1):
        return
    if heading_axis(agent) is None or _start(agent).numel() < 2:
        raise KeyProblem(
            "camera",
            "the built-in camera needs an agent whose state begins x, y, heading, or whose `coordinates` name one "
            "`heading`; or set fov_deg to 360, or give a camera of your own",
        )
    if _given_names(agent) is None and not _moves_along_its_third_coordinate(agent):
        warn(
            f"The camera reads the third coordinate of {type(agent.model).__name__} as a heading in radians, but the "
            'agent does not move along it. If it is one, give the model coordinates = ("x", "y", "heading", …); '
            "if not, set fov_deg to 360 or give a camera of your own."
        )


def _moves_along_its_third_coordinate(agent: Custom) -> bool:
    """Under each control in turn, with the heading from before or after the step."""
    controls = torch.arange(int(agent.model.controls))
    state, moves = _start(agent).repeat(len(controls), 1), False
    noise = [torch.full((len(controls), draws), 0.5)] if (draws := agent_draws(agent)) else []
    for _ in range(_TRIAL_STEPS):
        try:
            before, state = state, agent.model.step(state.clone(), controls, *noise)
            dx, dy = (state - before)[:, :2].T
        except Exception:  # the model's own fault is reported when it is flown
            return True
        along = torch.maximum(*((dy.atan2(dx) - one[:, 2]).cos() for one in (before, state)))
        if (along[dx.hypot(dy) > 0] < 0.9).any():
            return False
        moves |= bool((state[:, 2] != before[:, 2]).any())
    return moves


def _start(agent: Custom) -> torch.Tensor:
    try:
        return torch.as_tensor(agent.model.start).flatten().float().cpu()
    except (TypeError, ValueError, RuntimeError):
        raise MissionError(f"agent: start must be a sequence of numbers, not {shown(agent.model.start)}") from None

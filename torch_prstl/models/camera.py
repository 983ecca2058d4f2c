"""The detection likelihood P(z = 1 | target, agent)."""

import math
from collections.abc import Sequence
from typing import NamedTuple, Protocol, runtime_checkable

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from torch_prstl.mission import schema
from torch_prstl.runtime.tensors import State, per_row, stored

# Beyond this many falloffs the chance is below 1e-7 and the series in `_fade` is no longer valid.
FADED = 16


class View(NamedTuple):
    sight: Float[Tensor, " row"]  # the distance within which a look is worth much
    half_angle: Float[Tensor, " row"]
    footprint: Float[Tensor, " row"]  # the area that one look clears


@runtime_checkable
class SensorModel(Protocol):
    def likelihood(self, agent: State, target: State, rough: bool = False) -> Tensor: ...

    def detects(self, agent: State, target: State, luck: Tensor) -> Bool[Tensor, "row ..."]:
        """Whether the likelihood is above `luck`, which is shaped like the targets."""

    def view(self, stride: Float[Tensor, " row"]) -> View:
        """The size of its view, on an agent whose steps are so long."""


class Camera(NamedTuple):
    """The paper's camera: α · exp(−d²/λ) in the view, else 0."""

    range: Float[Tensor, " row"]
    half_angle: Float[Tensor, " row"]
    edge: Float[Tensor, " row"]  # cos(half_angle) times its own size, to compare without a square root
    alpha: Float[Tensor, " row"]
    decay: Float[Tensor, " row"]  # 1/λ
    axis: int | None  # of the agent's heading
    is_round: bool  # the field of view is 360° in every row

    @staticmethod
    def of(cameras: Sequence[schema.Camera], axis: int | None = 2) -> "Camera":
        def numbers(camera: schema.Camera) -> list[float]:
            half_angle = math.radians(camera.fov_deg / 2)
            # An all-round view must not lose the point straight behind to rounding.
            edge = -2.0 if camera.fov_deg >= 360 else math.cos(half_angle) * abs(math.cos(half_angle))
            return [camera.range, half_angle, edge, camera.alpha, 1 / camera.falloff]

        columns = torch.tensor([numbers(camera) for camera in cameras]).float().T.contiguous()
        return Camera._make([*columns, axis, all(camera.fov_deg >= 360 for camera in cameras)])

    def heading(self, agent: State) -> Tensor:
        return torch.zeros_like(agent[0]) if self.axis is None else agent[self.axis]

    def point_in_view(self, agent: State, reach: Float[Tensor, " row"], u: Tensor, v: Tensor) -> tuple[Tensor, Tensor]:
        """Evenly over the view as far as `reach`, from two uniform numbers."""
        distance = per_row(reach, u) * u.sqrt()
        bearing = self.heading(agent) + per_row(self.half_angle, v) * (2 * v - 1)
        return agent[0] + distance * bearing.cos(), agent[1] + distance * bearing.sin()

    def likelihood(self, agent: State, target: State, rough: bool = False) -> Tensor:
        """`rough` lets compiled code err by up to 1e-4 for speed, which suits a search."""
        dx, dy = target[0] - agent[0], target[1] - agent[1]
        square = dx * dx + dy * dy
        heading = self.heading(agent)
        reach = self.range * self.range
        alpha = per_row(self.alpha, dx)
        if rough and torch.compiler.is_compiling():
            is_near = square <= per_row(stored(torch.minimum(reach, FADED / self.decay)), dx)
            in_view = (self._facing(dx, dy, heading) >= per_row(self.edge, dx) * square) & is_near
            return torch.where(in_view, _fade(square * per_row(self.decay * (-1 / FADED), dx)) * alpha, 0.0)
        # Comparing in place gives floats, far faster than masks. The clamp keeps exp off its slow path for denormals.
        in_sector = None if self.is_round else self._facing(dx, dy, heading).ge_(per_row(self.edge, dx) * square)
        fade = (square * per_row(-self.decay, dx)).clamp_(min=-80).exp_().mul_(alpha)
        fade.mul_(square.le_(per_row(reach, dx)))
        return torch.broadcast_tensors(fade, heading)[0] if in_sector is None else in_sector.mul_(fade)

    def _facing(self, dx: Tensor, dy: Tensor, heading: Tensor) -> Tensor:
        """How far ahead the target is, times the size of that."""
        ahead = torch.addcmul(dx * stored(heading.cos()), dy, stored(heading.sin()))
        return ahead.abs().mul_(ahead)

    def detects(self, agent: State, target: State, luck: Tensor) -> Bool[Tensor, "row ..."]:
        """The luck is turned into a distance once, so that each of many poses costs no exponential."""
        alpha, decay, reach = (per_row(part, luck) for part in (self.alpha, self.decay, self.range * self.range))
        reach = torch.where(luck < alpha, reach.minimum((alpha / luck).log() / decay), -1.0)
        dx, dy = target[0] - agent[0], target[1] - agent[1]
        if self.is_round:
            return dx.mul_(dx).addcmul_(dy, dy) <= stored(reach.masked_fill(luck < 0, torch.inf))
        heading = self.heading(agent)
        ahead = (dx * stored(heading.cos())).addcmul_(dy, stored(heading.sin()))
        square = dx.mul_(dx).addcmul_(dy, dy)
        beside = ahead.mul_(ahead.abs()).addcmul_(per_row(-self.edge, dx), square).lt_(0)
        return square.add_(beside, alpha=1e30) <= stored(reach.masked_fill(luck < 0, torch.inf))

    def view(self, stride: Float[Tensor, " row"]) -> View:
        return View(self.sight(), self.half_angle, self.footprint())

    def footprint(self) -> Float[Tensor, " row"]:
        """The likelihood integrated over the ground: the area that one look clears."""
        depth = (self.range * self.range * self.decay).clamp(min=1e-6)
        return self.alpha * self.half_angle * self.range * self.range * -(-depth).expm1() / depth

    def sight(self) -> Float[Tensor, " row"]:
        """The distance within which a look is worth much."""
        return torch.minimum(self.range, 1.5 / self.decay.sqrt())

    def reach(self) -> Float[Tensor, " row"]:
        """The distance beyond which a look is worth next to nothing."""
        return torch.minimum(self.range, 2 / self.decay.sqrt())


def _fade(z: Tensor) -> Tensor:
    """exp(16 z) for z from −1 to 0."""
    return (1 + z * (1 + z * (1 / 2 + z * (1 / 6)))).square().square().square().square()

"""A yardstick: the paper's planner in plain NumPy, one episode at a time, all beams at once.

It takes missions of Gaussian, walking targets, and formulas without Until.
"""

import operator

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

import torch_prstl as prstl
from torch_prstl.mission.schema import Mission

MOVES = np.array([[0, 0], *([np.cos(angle), np.sin(angle)] for angle in np.arange(8) * np.pi / 4)])
RELATIONS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge, "=": operator.eq}


def relaxed(node: prstl.Formula, signals: dict[str, np.ndarray]) -> np.ndarray:
    def always(inner: np.ndarray) -> np.ndarray:
        padded = np.hstack([inner, np.ones((len(inner), node.end))])
        return sliding_window_view(padded, node.end + 1, axis=1)[..., node.start :].prod(-1)

    parts = [relaxed(child, signals) for child in node.children]
    match node:
        case prstl.Name():
            return signals[node.name]
        case prstl.And():
            return np.prod(parts, 0)
        case prstl.Implies():
            return 1 - parts[0] * (1 - parts[1])
        case prstl.Threshold():
            return RELATIONS[node.relation](parts[0], node.bound) * 1.0
        case prstl.Always():
            return always(parts[0])
        case prstl.Eventually():
            return 1 - always(1 - parts[0])
    raise NotImplementedError(type(node).__name__)


class NumpyPilot:
    def __init__(self, mission: Mission, seed: int, particles: int = 1024, beams: int = 10) -> None:
        self.mission, self.beams, self.rng = mission, beams, np.random.default_rng(seed)
        targets = mission.targets.values()
        self.low, self.high = np.array([mission.area.x, mission.area.y]).T
        self.speeds = np.array([target.motion.speed for target in targets])[:, None, None]
        draws = [self.rng.normal(target.prior.mean, target.prior.std, (particles, 2)) for target in targets]
        self.points = np.clip(draws, self.low, self.high)
        self.weights = np.full(self.points.shape[:2], 1 / particles)
        self.past = np.zeros((len(targets), 1, 0))
        self.candidates = 0

    def step(self, pose: np.ndarray, seen: np.ndarray) -> int:
        chance = self.likelihood(pose[None], self.points)[:, 0]
        self.weights *= np.where(seen[:, None], chance, 1 - chance) + 1e-12
        self.weights /= self.weights.sum(1, keepdims=True)
        count = self.weights.shape[1]
        for target in np.flatnonzero((self.weights**2).sum(1) * count > 2):
            self.points[target] = self.rng.choice(self.points[target], count, p=self.weights[target])
            self.weights[target] = 1 / count
        self.past = np.concatenate([self.past, seen[:, None, None]], -1)
        control = self.search(pose[None])
        self.points = self.walk(self.points)
        return control

    def search(self, poses: np.ndarray) -> int:
        agent, sight = self.mission.agent, self.mission.camera.range
        turns, traces, points = np.radians(agent.turns_deg), self.past, self.points
        first = np.zeros(1, int)
        for depth in range(self.mission.horizon + 1 - self.past.shape[-1]):
            parents, controls = np.indices((len(poses), len(turns))).reshape(2, -1)
            x, y, heading = poses[parents].T
            poses = np.c_[
                x + agent.speed * np.cos(heading), y + agent.speed * np.sin(heading), heading + turns[controls]
            ]
            points = self.walk(points)
            chance = (self.likelihood(poses, points) @ self.weights[..., None].astype(np.float32))[..., 0]
            gaze = poses[:, :2] + 0.6 * sight * np.c_[np.cos(poses[:, 2]), np.sin(poses[:, 2])]
            remoteness = ((gaze - self.weights[:, None] @ points) ** 2).sum(-1) / sight**2
            chance = np.maximum(chance, 1e-3 * (1 + remoteness / 8) ** -8)
            traces = np.concatenate([traces[:, parents], chance[..., None]], -1)
            scores = relaxed(self.mission.formula, dict(zip(self.mission.targets, traces, strict=True)))[:, 0]
            kept = np.argsort(-scores, kind="stable")[: self.beams]
            self.candidates += len(scores)
            poses, traces, first = poses[kept], traces[:, kept], (first[parents] if depth else controls)[kept]
            if np.ptp(first) == 0:
                break
        return int(first[0])

    def walk(self, points: np.ndarray) -> np.ndarray:
        return np.clip(points + self.speeds * MOVES[self.rng.integers(9, size=points.shape[:2])], self.low, self.high)

    def likelihood(self, poses: np.ndarray, points: np.ndarray) -> np.ndarray:
        """[target, pose, particle], in float32."""
        camera = self.mission.camera
        x, y, heading = poses.T[..., None].astype(np.float32)
        dx, dy = points[:, None, :, 0].astype(np.float32) - x, points[:, None, :, 1].astype(np.float32) - y
        square = dx * dx + dy * dy
        cosine = np.float32(np.cos(np.radians(camera.fov_deg / 2)))
        visible = (dx * np.cos(heading) + dy * np.sin(heading) >= cosine * np.sqrt(square)) & (
            square <= camera.range**2
        )
        return camera.alpha * np.exp(-square / camera.falloff) * visible

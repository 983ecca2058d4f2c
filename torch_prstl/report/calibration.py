"""How far the scores can be trusted: of the steps that showed a score near s, the share whose episodes succeeded."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from torch_prstl.sweeps.storage.results import CALIBRATION_SUMS, Results


@dataclass(frozen=True)
class Calibration:
    """Sums over the steps before each episode's verdict, in bins of their score."""

    steps: Float[np.ndarray, " bin"]
    scores: Float[np.ndarray, " bin"]
    successes: Float[np.ndarray, " bin"]

    @staticmethod
    def of(results: Results) -> "Calibration | None":
        """None if there is nothing to show: older results lack these sums, and a verdict may come at step 0."""
        if CALIBRATION_SUMS[0] not in results.sums or not any(results.sums[CALIBRATION_SUMS[0]]):
            return None
        return Calibration(*(np.array(results.sums[name]) for name in CALIBRATION_SUMS))

    def __add__(self, other: "Calibration") -> "Calibration":
        return Calibration(self.steps + other.steps, self.scores + other.scores, self.successes + other.successes)

    @property
    def error(self) -> float:
        """The expected calibration error: the mean, over steps, of the gap between their bin's score and outcome."""
        return float(np.abs(self.scores - self.successes).sum() / self.steps.sum())

    def points(self) -> tuple[Float[np.ndarray, " point"], Float[np.ndarray, " point"], Float[np.ndarray, " point"]]:
        """For each bin that is used: its mean score, its success rate, and its share of the steps."""
        used = self.steps > 0
        steps = self.steps[used]
        return self.scores[used] / steps, self.successes[used] / steps, steps / steps.sum()

"""The little that stays in memory of a cell."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, UInt8

from torch_prstl.report.intervals import Estimate, difference, rate
from torch_prstl.report.timing import Timing
from torch_prstl.sweeps.storage.results import DONE_STEP, Results


@dataclass(frozen=True)
class Outcome:
    seed: int
    episodes: int
    success: Estimate
    true_success_rate: float
    mean_steps: float
    done_steps: dict[str, int | None]  # by percentile
    verdict: str | None  # under `require`
    packed_successes: UInt8[np.ndarray, " byte"]

    @staticmethod
    def of(results: Results, seed: int, verdict: str | None = None) -> "Outcome":
        return Outcome(
            seed=seed,
            episodes=results.episodes,
            success=rate(results.total("success"), results.episodes),
            true_success_rate=results.mean("true_success"),
            mean_steps=results.mean("steps"),
            done_steps=Timing(results.milestone(DONE_STEP)).percentiles(),
            verdict=verdict,
            packed_successes=np.packbits(results.columns["success"]),
        )

    def successes(self) -> Bool[np.ndarray, " episode"]:
        return np.unpackbits(self.packed_successes, count=self.episodes).astype(bool)

    def less(self, other: "Outcome") -> Estimate:
        if self is other:
            return Estimate(0.0, 0.0, 0.0)
        return difference(self.successes(), other.successes(), paired=self.seed == other.seed)

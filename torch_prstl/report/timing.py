"""How long episodes took to come to something, such as being done or a first sighting."""

from collections import Counter
from collections.abc import Iterable

from torch_prstl.logic.completion import NEVER

PERCENTILES = (10, 50, 90)


class Timing:
    """Over any number of episodes. It says nothing if some were stored without their step."""

    def __init__(self, steps: Iterable[int | None] = ()) -> None:
        self._counts = Counter(steps)

    def add(self, steps: Iterable[int | None]) -> None:
        self._counts.update(steps)

    @property
    def is_known(self) -> bool:
        return bool(self._counts) and None not in self._counts

    def percentiles(self) -> dict[str, int | None]:
        """Among the episodes that came to it, the first step by which each percentage had."""
        return {f"p{percent}": self._percentile(percent) for percent in PERCENTILES}

    def data(self) -> dict[str, float | None]:
        return {"share": 1 - self._counts[NEVER] / self._counts.total(), **self.percentiles()}

    def __str__(self) -> str:
        data = self.data()
        if not data["share"]:
            return "never"
        return "in {share:.1%} of episodes; of those, 10% by step {p10}, half by {p50}, 90% by {p90}".format_map(data)

    def _percentile(self, percent: int) -> int | None:
        steps = sorted(step for step in self._counts if step is not None and step != NEVER) if self.is_known else []
        total = sum(self._counts[step] for step in steps)
        reached = 0
        for step in steps:
            reached += self._counts[step]
            if 100 * reached >= percent * total:
                return step
        return None

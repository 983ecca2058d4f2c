"""A sweep's success rates laid out in rows and columns, for text and for charts."""

import itertools
import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from torch_prstl.report.intervals import Estimate


@dataclass(frozen=True)
class RateTable:
    """Every cell has its own place: the first keys of the design make the rows, and the others the columns."""

    row_title: str
    rows: list[str]
    column_title: str  # empty when only one key varies
    columns: list[str]
    rates: Float[np.ndarray, "row column 3"]  # the rate and the ends of its interval; NaN for a failed cell
    verdicts: Sequence[str]  # row by row, or none at all

    @classmethod
    def of(
        cls, axes: Mapping[str, Sequence[str]], rates: Float[np.ndarray, "cell 3"], verdicts: Sequence[str] = ()
    ) -> "RateTable":
        """`axes` holds the values of each key as text, and `rates` runs through the last key fastest."""
        keys = _varied(axes)
        sizes = [len(axes[key]) for key in keys]
        squarest = min(range(1, len(keys)), key=lambda at: math.prod(sizes[:at]) + math.prod(sizes[at:]), default=1)
        down = keys[:squarest]
        across = keys[squarest:]
        rows, columns = (
            [_label(values) for values in itertools.product(*map(axes.__getitem__, side))] for side in (down, across)
        )
        return cls(_label(down), rows, _label(across), columns, rates.reshape(len(rows), len(columns), 3), verdicts)

    @classmethod
    def panels(
        cls, axes: Mapping[str, Sequence[str]], rates: Float[np.ndarray, "cell 3"], verdicts: Sequence[str]
    ) -> list[tuple[str, "RateTable"]]:
        """A table of the last two keys for each combination of the others, with its title."""
        *outer, down, across = _varied(axes)
        inner = {key: axes[key] for key in (down, across)}
        size = len(axes[down]) * len(axes[across])
        tables = []
        for place, values in enumerate(itertools.product(*map(axes.__getitem__, outer))):
            title = "\n".join(f"{key} = {_label([value])[:40]}" for key, value in zip(outer, values, strict=True))
            own = slice(place * size, (place + 1) * size)
            tables.append((title, cls.of(inner, rates[own], verdicts[own])))
        return tables

    def verdict(self, row: int, column: int) -> str:
        return self.verdicts[row * len(self.columns) + column] if self.verdicts else ""

    def markdown(self, heading: str = "success", absent: str = "") -> str:
        """`heading` stands over the one column of a table in which only one key varies. `absent` replaces "failed"."""
        corner = f"{self.row_title} / {self.column_title}" if self.column_title else self.row_title
        lines = [[_literal(text) for text in (corner, *(column or heading for column in self.columns))]]
        for row, (label, rates) in enumerate(zip(self.rows, self.rates.tolist(), strict=True)):
            texts = [absent if absent and math.isnan(rate[0]) else str(Estimate(*rate)) for rate in rates]
            entries = [f"{text} {self.verdict(row, column)}".rstrip() for column, text in enumerate(texts)]
            lines.append([_literal(label), *entries])
        widths = [max(3, *map(len, column)) for column in zip(*lines, strict=True)]
        lines.insert(1, ["-" * width for width in widths])
        return "".join(f"| {' | '.join(map(str.ljust, line, widths))} |\n" for line in lines)


def _varied(axes: Mapping[str, Sequence[str]]) -> list[str]:
    return [key for key, values in axes.items() if len(values) > 1] or list(axes)[:1]


def _label(texts: Sequence[str]) -> str:
    """On one line, which a formula need not be."""
    return ", ".join(" ".join(text.split()) for text in texts)


def _literal(text: str) -> str:
    """Markdown that shows as `text` within a table: a code span, if any of it could be taken for markup."""
    if not re.search(r"[^\w ,./=+-]|\b_|_\b|www\.", text):
        return text
    fence = "`" * (1 + max(map(len, re.findall("`+", text)), default=0))
    padding = " " * ("`" in text)
    return fence + padding + text.replace("|", "\\|") + padding + fence

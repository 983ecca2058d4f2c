"""Values as text, and the names of cells."""

import json
import re
from collections.abc import Collection, Mapping, Sequence
from itertools import takewhile
from pathlib import Path
from typing import Any

from torch_prstl.inputs.fields import number
from torch_prstl.planning.settings import is_own, label

_LONGEST_VALUE = 40  # characters
_LONGEST_NAME = 220  # bytes, which leaves a file name room for the cell's number


def as_text(value: object) -> str:
    return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False).replace('"', "")


def value_text(key: str, value: object) -> str:
    return label(value) if key == "planner" and isinstance(value, Mapping) and is_own(value) else as_text(value)


def is_number(value: object) -> bool:
    return type(value) in (int, float)


def as_number(value: object) -> float | None:
    """Quoted digits count, as they do in a mission."""
    try:
        return number(value)
    except ValueError:
        return None


class Namer:
    """Says what sets a cell apart, as in `alpha=0.5,beams=10`, in characters that can name a folder."""

    def __init__(self, varied: Mapping[str, Sequence[Any]]) -> None:
        """`varied` has all the values of each key that differs between cells."""
        self._keys = {key: _short_key(key, varied) for key in varied}
        self._shared = {key: _shared_ends([_text(key, value) for value in values]) for key, values in varied.items()}

    def name(self, label: str | None, values: Mapping[str, Any]) -> str:
        texts = {self._keys[key]: self._short_value(key, value) for key, value in values.items() if key in self._keys}
        labels = [label] if label else []
        name = _safe([*labels, *(f"{key}={text}" for key, text in texts.items())])
        if len(name.encode()) > _LONGEST_NAME:  # the values say more than the keys
            name = _safe([*labels, *texts.values()])
        return name.encode()[:_LONGEST_NAME].decode(errors="ignore")

    def _short_value(self, key: str, value: object) -> str:
        words = _words(_text(key, value))
        head, tail = self._shared[key]
        return "".join(words[head : len(words) - tail])[:_LONGEST_VALUE]


def _safe(parts: Sequence[str]) -> str:
    return re.sub(r"[^\w=,.+\[\]-]+", "_", ",".join(parts))


def _short_key(key: str, others: Collection[str]) -> str:
    """The shortest ending that no other key has, and that is more than a list's index."""
    steps = key.split(".")
    for start in reversed(range(len(steps))):
        ending = ".".join(steps[start:])
        if not steps[start].isdecimal() and sum(f".{other}".endswith(f".{ending}") for other in others) == 1:
            return ending
    return key


def _text(key: str, value: object) -> str:
    is_file = isinstance(value, str) and (key == "mission" or key.endswith(".path"))
    text = Path(str(value)).stem if is_file else value_text(key, value).replace(", ", ",")
    return re.sub(r"^[\w.]+[.:]", "", text) if key == "planner" else text


def _words(text: str) -> list[str]:
    return re.findall(r"[\w.+-]+|.", text, re.DOTALL)


def _shared_ends(texts: Sequence[str]) -> tuple[int, int]:
    """How many words at the start and at the end to leave out: those that long values, such as formulas, all share."""
    if max(map(len, texts)) <= _LONGEST_VALUE:
        return 0, 0
    split = [_words(text) for text in texts]
    spare = max(min(map(len, split)) - 1, 0)
    head = min(_shared_start(split), spare)
    tail = min(_shared_start([words[::-1] for words in split]), spare - head)
    return head, tail


def _shared_start(lists: Sequence[list[str]]) -> int:
    return len(list(takewhile(lambda words: len(set(words)) == 1, zip(*lists, strict=False))))

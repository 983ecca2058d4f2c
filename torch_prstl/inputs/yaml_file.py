"""YAML files, read within limits, with errors that say where and what to correct."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, ClassVar

import yaml

from torch_prstl.inputs.errors import MissionError
from torch_prstl.inputs.limits import MAX_RECORD_BYTES, MAX_YAML_BYTES, MAX_YAML_DEPTH, MAX_YAML_VALUES
from torch_prstl.inputs.text import read_text

_TAG = "tag:yaml.org,2002:"
_QUOTE_IT = 'put the formula in quotes, as in formula: "!a & b"'


def read_yaml(path: str | Path) -> object:
    """Plain data from a YAML file. Keys are text, `1e3` is a number, and a repeated key is an error."""
    text = read_text(path, MAX_YAML_BYTES)
    return _load(path, text, lambda: _TypedLoader(text, MAX_YAML_VALUES, MAX_YAML_DEPTH))


def read_dumped_yaml(path: Path) -> object:
    """Plain data as `yaml.safe_dump` wrote it. It may hold whole missions, so its limits are wider."""
    text = read_text(path, MAX_RECORD_BYTES)
    return _load(path, text, lambda: _BoundedLoader(text, 4 * MAX_YAML_VALUES + len(text), MAX_YAML_DEPTH + 8))


def _load(path: str | Path, text: str, loader: Callable[[], yaml.SafeLoader]) -> object:
    try:
        return loader().get_single_data()
    except yaml.MarkedYAMLError as error:
        raise MissionError(f"{path}: {_describe(error, text)}") from None
    except yaml.reader.ReaderError as error:
        line = text.count("\n", 0, error.position) + 1
        raise MissionError(f"{path}: line {line}: remove the control character U+{error.character:04X}") from None
    except (ValueError, OverflowError):  # from the scanner, on an escape such as \UFFFFFFFF
        raise MissionError(f"{path}: holds an escape or a number that is out of range") from None


def _describe(error: yaml.MarkedYAMLError, text: str) -> str:
    marks = [mark for mark in (error.problem_mark, error.context_mark) if mark]
    lines = text.split("\n")
    line = lines[min(marks[0].line, len(lines) - 1)]
    problem = str(error.problem)[:200]
    if error.context:
        problem += f" ({error.context[:100]}, from line {marks[-1].line + 1})"
    if "\t" in line:
        problem += "; use spaces, not tabs"
    elif pasted := [number for number, each in enumerate(lines, 1) if "\u00a0" in each.partition("#")[0]]:
        problem += f"; replace the no-break space on line {pasted[0]} with a plain one"
    elif re.match(r"""\s*formula:\s*[^\s"']""", line) and "twice" not in problem:
        problem += f"; {_QUOTE_IT}"
    return f"line {marks[0].line + 1}: {problem}"


def _refuse(problem: str, mark: Any) -> yaml.MarkedYAMLError:
    return yaml.MarkedYAMLError(problem=problem, problem_mark=mark)


class _BoundedLoader(yaml.SafeLoader):
    """Counts an alias as all that it stands for, since whatever reads the data will."""

    def __init__(self, text: str, most_values: int, most_depth: int) -> None:
        super().__init__(text)
        self.most_values, self.most_depth = most_values, most_depth
        self.depth = 0
        self.values = 0
        self.anchored_values: dict[str, int] = {}

    def compose_node(self, parent: Any, index: Any) -> Any:
        event = self.peek_event()
        if getattr(event, "tag", None):
            raise _refuse("text that starts with ! needs quotes; YAML tags are not read", event.start_mark)
        before = self.values
        if not isinstance(event, yaml.AliasEvent):
            self.values += 1
        elif event.anchor in self.anchors:  # an alias inside its own anchor has no size yet, and no end
            self.values += self.anchored_values.get(str(event.anchor), self.most_values)
        if self.values > self.most_values:
            raise _refuse(f"past the limit of {self.most_values:,} values, aliases included", event.start_mark)
        if self.depth > self.most_depth:
            raise _refuse(f"nested past the limit of {self.most_depth} levels", event.start_mark)
        self.depth += 1
        node = super().compose_node(parent, index)
        self.depth -= 1
        if event.anchor:
            self.anchored_values[event.anchor] = self.values - before
        return node

    def fetch_flow_collection_start(self, token_class: Any) -> None:
        # The scanner runs ahead of `compose_node`, and slows down with every open bracket.
        if self.flow_level > self.most_depth:
            raise _refuse(f"nested past the limit of {self.most_depth} levels", self.get_mark())
        super().fetch_flow_collection_start(token_class)


class _TypedLoader(_BoundedLoader):
    """For files that people type. In PyYAML's YAML 1.1 `no` is false, `010` is 8 and `1e3` is text; here, as in 1.2."""

    yaml_implicit_resolvers: ClassVar[dict] = {}  # type: ignore[misc]

    def compose_mapping_node(self, anchor: Any) -> Any:
        node = super().compose_mapping_node(anchor)
        lines: dict[str, int] = {}
        for key, _ in node.value:
            if not isinstance(key, yaml.ScalarNode):
                raise _refuse("a key must be a single word", key.start_mark)
            if key.value in lines:
                problem = f"duplicate key: {key.value!r} is given twice, first on line {lines[key.value]}; keep one"
                raise _refuse(problem, key.start_mark)
            lines[key.value] = key.start_mark.line + 1
            if key.tag != f"{_TAG}merge":
                key.tag = f"{_TAG}str"
        return node


for _kind, _pattern in {
    "null": r"~|null|Null|NULL|",
    "bool": r"true|True|TRUE|false|False|FALSE",
    "int": r"[-+]?[0-9]{1,30}",
    "float": r"[-+]?([0-9]+(\.[0-9]*)?|\.[0-9]+)([eE][-+]?[0-9]+)?|[-+]?\.(inf|Inf|INF)|\.(nan|NaN|NAN)",
    "merge": r"<<",
}.items():
    _TypedLoader.add_implicit_resolver(_TAG + _kind, re.compile(rf"(?:{_pattern})\Z"), None)
_TypedLoader.add_constructor(f"{_TAG}int", lambda _, node: int(node.value))

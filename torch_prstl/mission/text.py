"""Text and YAML files, however they were saved."""

import codecs
import os
import re
import stat
import unicodedata
from pathlib import Path
from typing import Any, ClassVar

import yaml

from torch_prstl.limits import MAX_DATA_BYTES, MAX_YAML_BYTES, MAX_YAML_DEPTH, MAX_YAML_VALUES
from torch_prstl.mission.errors import MissionError, suggest

_MARKS = {  # UTF-32 first: its little-endian mark starts with UTF-16's
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_TAG = "tag:yaml.org,2002:"
_QUOTE_IT = 'put the formula in quotes, as in formula: "!a & b"'


def locate(path: str, folder: Path) -> Path:
    """The file that `path` means from `folder`, on whichever system the path was typed."""
    path = os.path.expanduser("~") + path[1:] if path.startswith("~/") else path
    spellings = [path, *(unicodedata.normalize(form, path.replace("\\", "/")) for form in ("NFC", "NFD"))]
    return next((folder / spelling for spelling in spellings if os.path.exists(folder / spelling)), folder / path)


def sidecar(path: Path, suffix: str) -> Path | None:
    """The file beside `path` with the same stem and this suffix, if there is one."""
    return next(filter(os.path.isfile, [path.with_suffix(suffix), path.with_suffix(suffix.upper())]), None)


def file_size(path: Path) -> int:
    """The size of an ordinary file, or an error that says why `path` is not one."""
    try:
        status = path.stat()
    except (FileNotFoundError, NotADirectoryError):
        alike = suggest(path.name, (other.name for other in path.parent.glob("*")))
        raise MissionError(f"{path}: no such file; {alike if alike.endswith('?') else 'check the path'}") from None
    except (OSError, ValueError) as error:
        raise MissionError(f"{str(path)[:200]!r}: cannot be read: {getattr(error, 'strerror', error)}") from None
    if not stat.S_ISREG(status.st_mode):
        raise MissionError(f"{path}: is not a file; give the path of the file itself")
    return status.st_size


def read_text(path: str | Path, most_bytes: int = MAX_DATA_BYTES) -> str:
    """Decode UTF-8, UTF-16, UTF-32 or Windows-1252, and end every line with `\\n`."""
    path = Path(path)
    if file_size(path) > most_bytes:
        raise MissionError(f"{path}: is past the limit of {most_bytes // 2**20} MiB for a file of its kind")
    try:
        text = _decode(path.read_bytes())
    except OSError as error:
        raise MissionError(f"{path}: cannot be read: {error.strerror}") from None
    if text is None or "\0" in text:
        raise MissionError(f"{path}: is not text in a known encoding; save it as UTF-8")
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def _decode(raw: bytes) -> str | None:
    encodings = [name for mark, name in _MARKS.items() if raw.startswith(mark)][:1]
    if not encodings and 0 in raw[:200]:  # UTF-16 without its mark: ASCII characters have a zero byte
        encodings = ["utf-16-be" if raw[:200:2].count(0) > raw[1:200:2].count(0) else "utf-16-le"]
    for encoding in encodings or ["utf-8", "cp1252"]:
        try:
            return raw.decode(encoding)
        except UnicodeDecodeError:
            continue
    return None


def read_yaml(path: str | Path) -> object:
    """Plain data from a YAML file. Keys are text, `1e3` is a number, and a repeated key is an error."""
    text = read_text(path, MAX_YAML_BYTES)
    try:
        return yaml.load(text, _Loader)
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


class _Loader(yaml.SafeLoader):
    """PyYAML reads YAML 1.1, where `no` is false, `010` is 8 and `1e3` is text. This reads them as YAML 1.2 does."""

    yaml_implicit_resolvers: ClassVar[dict] = {}  # type: ignore[misc]

    def __init__(self, text: str) -> None:
        super().__init__(text)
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
            self.values += self.anchored_values.get(str(event.anchor), MAX_YAML_VALUES)
        if self.values > MAX_YAML_VALUES:
            raise _refuse(f"past the limit of {MAX_YAML_VALUES:,} values, aliases included", event.start_mark)
        if self.depth > MAX_YAML_DEPTH:
            raise _refuse(f"nested past the limit of {MAX_YAML_DEPTH} levels", event.start_mark)
        self.depth += 1
        node = super().compose_node(parent, index)
        self.depth -= 1
        if event.anchor:
            self.anchored_values[event.anchor] = self.values - before
        return node

    def fetch_flow_collection_start(self, token_class: Any) -> None:
        # The scanner runs ahead of `compose_node`, and slows down with every open bracket.
        if self.flow_level > MAX_YAML_DEPTH:
            raise _refuse(f"nested past the limit of {MAX_YAML_DEPTH} levels", self.get_mark())
        super().fetch_flow_collection_start(token_class)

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
    _Loader.add_implicit_resolver(_TAG + _kind, re.compile(rf"(?:{_pattern})\Z"), None)
_Loader.add_constructor(f"{_TAG}int", lambda _, node: int(node.value))

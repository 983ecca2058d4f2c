"""Sections that name a data file. Each file is read once, however many cells of a sweep name it."""

from collections.abc import Callable, Hashable
from pathlib import Path
from typing import Annotated, Any, ClassVar

import numpy as np
from pydantic import BeforeValidator, PlainValidator, PrivateAttr

from torch_prstl.geo.closed_lines import Meaning
from torch_prstl.geo.readers.headings import ROLES
from torch_prstl.inputs.cautions import gathered, warn
from torch_prstl.inputs.errors import KeyProblem, MissionError, shown, suggest
from torch_prstl.inputs.fields import Section, Text, one_of
from torch_prstl.inputs.file_cache import FileCache
from torch_prstl.inputs.text import file_size, locate

_FILES = FileCache(16)


def _properties(value: object) -> object:
    lists = [item if isinstance(item, list) else [item] for item in value.values()] if isinstance(value, dict) else [[]]
    if not all(items and all(isinstance(item, str | int | float) for item in items) for items in lists):
        example = "{name: airfield} or {letter: [AA, AB]}"
        raise MissionError(f"must give properties and their values, as in {example}, not {shown(value)}")
    return value


def _columns(value: object) -> object:
    if not isinstance(value, dict):
        raise MissionError(f"must say which column gives what, as in {{weight: POA}}, not {shown(value)}")
    for role, name in value.items():
        if role not in ROLES:
            raise KeyProblem(role[:60], f"unknown key; {suggest(role, ROLES)}")
        is_none = name is False and role in ("weight", "time", "id")
        if not (is_none or (type(name) is int and name > 0) or (isinstance(name, str) and name.strip())):
            raise KeyProblem(role, f"must be a heading, or a column's number counted from 1, not {shown(name)}")
    return value


Where = Annotated[dict[str, Any], PlainValidator(_properties)]
Columns = Annotated[dict[str, Any], PlainValidator(_columns)]
ClosedLines = Annotated[Meaning, one_of("area", "line")]


class FileSection(Section):
    path: Text
    crs: Annotated[Text, BeforeValidator(lambda value: f"EPSG:{value}" if type(value) is int else value)] | None = None
    sparse_keys: ClassVar[tuple[str, ...]] = ("columns", "buffer", "closed_lines")
    _file: Path = PrivateAttr()
    _contents: Any = PrivateAttr()

    def model_post_init(self, context: Any) -> None:
        self._file = locate(self.path, context.folder).absolute()

    def _load(self, read: Callable[[Path], object], *circumstances: Hashable) -> None:
        """`circumstances` are all that `read` depends on, apart from this section's keys."""
        file = self._file
        try:
            if not file_size(file):
                raise MissionError("is empty: the file has 0 bytes")
            # What overflows is dropped or refused by the readers.
            with np.errstate(all="ignore"), gathered(lambda message: warn(f"{file}: {message}")):
                self._contents = _FILES.get(file, (repr(self), *circumstances), lambda: read(file))
        except OSError as error:
            raise MissionError(f"{file}: cannot be read: {error.strerror}") from None
        except MissionError as error:
            raise MissionError(f"{file}: {str(error).removeprefix(f'{file}: ')}") from None

    def __eq__(self, other: object) -> bool:
        return isinstance(other, FileSection) and self.identity() == other.identity()

    def __hash__(self) -> int:
        return hash(repr(self.identity()))

    def to_dict(self) -> dict[str, Any]:
        return {**super().to_dict(), "path": str(self._file)}

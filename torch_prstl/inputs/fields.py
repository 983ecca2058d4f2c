"""The building blocks of the schema: sections, and the kinds of value that their keys take."""

import math
from collections.abc import Callable
from typing import Annotated, Any, ClassVar, get_args

from pydantic import BaseModel, BeforeValidator, ConfigDict, PlainValidator, model_validator

from torch_prstl.inputs.errors import KeyProblem, MissionError, shown, suggest
from torch_prstl.inputs.limits import MAX_MAGNITUDE

_SMALLEST = 1 / MAX_MAGNITUDE


class Section(BaseModel):
    """A group of keys. An optional key that is left empty takes its default."""

    model_config = ConfigDict(frozen=True, extra="forbid", arbitrary_types_allowed=True, defer_build=True)
    # These are written only where they were given, so that the fingerprints of missions without them do not change.
    sparse_keys: ClassVar[tuple[str, ...]] = ()

    @model_validator(mode="before")
    @classmethod
    def _check_keys(cls, data: Any) -> Any:
        return data if isinstance(data, cls) else cls.known_keys(data)

    @classmethod
    def known_keys(cls, data: object) -> dict[str, Any]:
        fields = cls.model_fields
        if not isinstance(data, dict):
            raise MissionError(f"must hold keys ({', '.join(fields)}), not {shown(data)}")
        for key, value in data.items():
            if key not in fields:
                raise KeyProblem(str(key)[:60], f"unknown key; {_remedy_for(str(key), value, list(fields))}")
        for key, field in fields.items():
            if field.is_required() and key not in data:
                raise KeyProblem(key, "is missing; add it")
        return {key: value for key, value in data.items() if value is not None or fields[key].is_required()}

    def to_dict(self) -> dict[str, Any]:
        """Plain data with the defaults filled in, as a mission file would hold it."""
        return {key: _plain(value, lambda section: section.to_dict()) for key, value in self._entries()}

    def identity(self) -> dict[str, Any]:
        """Like `to_dict`, with the contents of data files in place of their paths."""
        return {key: _plain(value, lambda section: section.identity()) for key, value in self._entries()}

    def _entries(self) -> list[tuple[str, Any]]:
        return [(key, value) for key, value in self if key in self.model_fields_set or key not in self.sparse_keys]


def _remedy_for(key: str, value: object, known: list[str]) -> str:
    if value is None and key.isdigit():
        return "write decimals with a point, not a comma"
    if value is None and ":" in key:
        return "put a space after the colon"
    return suggest(key, known)


def _plain(value: Any, convert: Callable[[Section], object]) -> object:
    if isinstance(value, Section):
        return convert(value)
    if isinstance(value, dict):
        return {key: _plain(item, convert) for key, item in value.items()}
    if isinstance(value, tuple):
        return [_plain(item, convert) for item in value]
    return value if value is None or isinstance(value, int | float) else str(value)


def number(value: object) -> float:
    """Any number but NaN. Quoted digits count; `true` does not."""
    try:
        if isinstance(value, int | float | str) and not isinstance(value, bool):
            result = float(value.replace("−", "-") if isinstance(value, str) else value)
            if not math.isnan(result):
                return result + 0.0  # -0.0 and 0.0 are one value
    except (ValueError, OverflowError):
        pass
    remedy = "; write decimals with a point" if isinstance(value, str) and "," in value else ""
    raise MissionError(f"must be a number, not {shown(value)}{remedy}")


def within(wanted: str, accepts: Callable[[float], bool], most: float = MAX_MAGNITUDE) -> PlainValidator:
    def check(value: object) -> float:
        result = number(value)
        if not accepts(result):
            raise MissionError(f"must be {wanted}, not {result:g}")
        if abs(result) > most:
            raise MissionError(f"must be finite and within ±{most:g}, not {result:g}")
        return result

    return PlainValidator(check)


def whole(what: str, least: int, most: int) -> PlainValidator:
    def check(value: object) -> int:
        result = number(value)
        if not (least <= result <= most and result == int(result)):
            raise MissionError(f"must be a whole number of {what} from {least} to {most:,}, not {shown(value)}")
        return int(result)

    return PlainValidator(check)


def listed(what: str, least: int, most: int) -> BeforeValidator:
    def check(value: object) -> object:
        if not isinstance(value, list | tuple) or len(value) < least or least == most < len(value):
            raise MissionError(f"must be a list of {what}, not {shown(value)}")
        if len(value) > most:
            raise MissionError(f"has {len(value):,} entries, past the limit of {most:,}")
        return value

    return BeforeValidator(check)


def word(value: object, choices: tuple[str, ...]) -> str:
    spelling = value.strip().lower() if isinstance(value, str) else None
    if spelling is None or spelling not in choices:
        raise MissionError(f"cannot be {shown(value)}; {suggest(shown(value).strip(chr(39)), choices)}")
    return spelling


def one_of(*choices: str) -> BeforeValidator:
    return BeforeValidator(lambda value: word(value, choices))


def _flag(value: object) -> bool:
    if isinstance(value, bool):
        return value
    if isinstance(value, str) and value.lower() in ("true", "yes", "on", "false", "no", "off"):
        return value.lower() in ("true", "yes", "on")
    raise MissionError(f"must be true or false, not {shown(value)}")


def _text(value: object) -> str:
    if not isinstance(value, str) or not value.strip():
        raise MissionError(f"must be text, not {shown(value)}")
    return value


def is_positive(value: float) -> bool:
    return value >= _SMALLEST


POSITIVE = f"above 0 (at least {_SMALLEST:g})"
Number = Annotated[float, within("a number", lambda _: True)]
Positive = Annotated[float, within(POSITIVE, is_positive)]
NonNegative = Annotated[float, within("0 or more", lambda value: value >= 0)]
Chance = Annotated[float, within("from 0 to 1", lambda value: 0 <= value <= 1)]
Share = Annotated[float, within("at least 0 and below 1", lambda value: 0 <= value < 1)]
Pair = Annotated[tuple[Number, Number], listed("two numbers", 2, 2)]
Flag = Annotated[bool, PlainValidator(_flag)]
Text = Annotated[str, PlainValidator(_text)]


def of_kind(data: object, sections: tuple[type[Section], ...], context: object) -> Section:
    """Read `data` as the one of `sections` that its `kind` names."""
    kinds = {kind: section for section in sections for kind in get_args(section.model_fields["kind"].annotation)}
    if not isinstance(data, dict):
        example = data if isinstance(data, str) and data in kinds else next(iter(kinds))
        raise MissionError(f"must hold keys, as in {{kind: {example}}}, not {shown(data)}")
    if "kind" not in data:
        raise KeyProblem("kind", f"is missing; choose from {', '.join(kinds)}")
    try:
        kind = word(data["kind"], tuple(kinds))
    except MissionError as error:
        raise KeyProblem("kind", str(error)) from None
    return kinds[kind].model_validate({**data, "kind": kind}, context=context)

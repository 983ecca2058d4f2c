"""Rewrites the command line, as people type it, into one that Hydra reads."""

import os
import re
from collections.abc import Mapping, Sequence
from functools import cache
from importlib.util import find_spec

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override, Quote, QuotedString
from hydra.errors import HydraException

from torch_prstl.inputs.errors import require_count, shown, suggest
from torch_prstl.inputs.limits import MAX_SHARDS
from torch_prstl.planning.settings import PLANNERS
from torch_prstl.sweeps.config.changes import dotted
from torch_prstl.sweeps.config.keys import KEYS

FILE_KEYS = {"mission": "mission_file", "sweep": "sweep_file"}  # so that Hydra never opens these files itself
_FOLDER_KEYS = ("hydra.run.dir", "hydra.sweep.dir")
_MULTIRUN = ("-m", "--multirun")
_FLAG_WITH_VALUE = re.compile(r"--(cfg|package|info|config-\w+)|-(c[pnd]?|p|i)")
_ASSIGNMENT = re.compile(r"(~|\+{0,2})([^=\s]+)(?:=(.*))?", re.DOTALL)


def normalise(arguments: Sequence[str]) -> list[str]:
    """Hydra is made to accept any key; the keys are checked later, with better messages."""
    flags, assignments = _split(arguments)
    values = {key: value for _, key, value in assignments}
    multirun = any(flag in _MULTIRUN for flag in flags) or values.get("hydra.mode") == "MULTIRUN"
    overrides = [_override(prefix, key, value, multirun) for prefix, key, value in assignments]
    overrides += _launching(values)
    for key, other in (_FOLDER_KEYS, _FOLDER_KEYS[::-1]):
        if key in values and other not in values:
            overrides.append(_override("", other, values[key], multirun))
    return [*overrides, *flags]


def restore_key(key: str) -> str:
    """A key as it was typed, before `normalise` spelt it in Hydra's alphabet."""
    return re.sub(r"\$([0-9a-f]{1,5})\$", lambda match: chr(int(match[1], 16)), key)


def _split(arguments: Sequence[str]) -> tuple[list[str], list[tuple[str, str, str]]]:
    flags, assignments = [], []
    for before, argument in zip(["", *arguments], arguments, strict=False):
        match = _ASSIGNMENT.fullmatch(argument)
        if argument.startswith("-") or (_FLAG_WITH_VALUE.fullmatch(before) and "=" not in argument):
            flags.append(argument)
        elif match and (match[3] is not None or match[1] == "~"):
            assignments.append((match[1], match[2], match[3] or ""))
        else:
            raise ValueError(
                f"{shown(argument)}: write key=value, as in +mission=search; quote a value that has spaces"
            )
    return flags, assignments


def _override(prefix: str, key: str, value: str, multirun: bool) -> str:
    if key in _FOLDER_KEYS:
        if not value:
            raise ValueError(f"{key}: is empty; give a folder")
        return f"{key}={value if _is_quoted(value) else _quoted(os.path.expanduser(value))}"
    if key.startswith(("hydra.", "hydra/")):
        return f"{prefix.replace('+', '') if '/' in key else prefix}{key}={value}".removesuffix("=" * (prefix == "~"))
    if prefix == "~":
        value = "null"
    if key == "planner._target_" or (key == "planner" and ("." in value or "_target_" in value)):
        key = "planner.name"  # the user's own planner has no config file
    if key == "planner":
        for name in re.findall(r"[^\s,'\"]+", value) if "(" not in value else ():
            if name not in PLANNERS:
                raise ValueError(f"planner: there is no planner {shown(name)}; {suggest(name, PLANNERS)}")
        return f"planner={value}"
    spelt = re.sub(r"[^A-Za-z0-9_.-]", lambda match: f"${ord(match[0]):x}$", dotted(FILE_KEYS.get(key, key)))
    if _parsed(f"{spelt}=0") is None:
        raise ValueError(f"{shown(key)}: is not a key; keys look like episodes or mission.camera.alpha")
    # A key of the user's own, with one plus, may be a config group.
    prefix = "+" if prefix == "+" and key not in KEYS and "." not in key else "++"
    return f"{prefix}{spelt}={_value(key, value, multirun)}"


def _value(key: str, value: str, multirun: bool) -> str:
    if _is_quoted(value) or value == "null" or (multirun and value.startswith("choice(")):
        return value
    if key in FILE_KEYS or key.endswith(".path"):
        several = multirun and not os.path.exists(value)
        return ",".join(map(_quoted, value.split(",") if several else [value]))
    if key == "mission.formula" or (key == "baseline" and not value.isdecimal()):
        return _quoted(value)
    value = re.sub(r"(?<![\w.])\.inf\b", "inf", value, flags=re.IGNORECASE)  # YAML's spelling
    parsed = _parsed(f"key={value}")
    if parsed and parsed.is_sweep_override() and not multirun:
        raise ValueError(f"{key}={value}: add -m to run each value, put a list in brackets, and write decimals as 0.5")
    return value if parsed else _quoted(value)


def _launching(values: Mapping[str, str]) -> list[str]:
    """What `shards` and a launcher imply: a multirun, whose shards all write to one folder."""
    launcher, shards = values.get("hydra/launcher", ""), values.get("shards", "1")
    if (launcher == "slurm" or launcher.startswith("submitit")) and not find_spec("submitit"):
        remedy = 'pip install ".[slurm]" in the clone, or pip install hydra-submitit-launcher'
        raise ValueError(f"hydra/launcher={launcher} needs the slurm extra: {remedy}")
    require_count("shards", int(shards) if shards.isdecimal() else shards, most=MAX_SHARDS)
    implied = ["hydra.sweep.subdir=."] if int(shards) > 1 else []
    if int(shards) > 1 and "shard" not in values:
        return [*implied, f"++shard=range(0,{int(shards)})", "hydra.mode=MULTIRUN"]
    return [*implied, "hydra.mode=MULTIRUN"] if launcher else implied


def _is_quoted(value: str) -> bool:
    return value.startswith(("'", '"')) and _parsed(f"key={value}") is not None


def _quoted(text: str) -> str:
    return QuotedString(text, Quote.single).with_quotes()


@cache
def _parser() -> OverridesParser:
    return OverridesParser.create()


def _parsed(override: str) -> Override | None:
    try:
        return _parser().parse_overrides([override])[0]
    except (HydraException, RecursionError):
        return None

"""Changes to a mission's data by dotted keys, as the command line and sweep files give them.

A change is a leaf: a mapping counts as one change for each of its entries, so it is merged in. Any other value, a list
or a null too, replaces all that is at its key. Changes from several sources are laid over each other by the same rule.
"""

import re
from collections.abc import Iterator, Mapping
from typing import Any

from torch_prstl.inputs.limits import MAX_YAML_DEPTH
from torch_prstl.inputs.text import composed

Changes = dict[str, Any]
Steps = tuple[str, ...]

_KINDS = ("kind", "_target_")
_PLANNER_KEYS = ("planner", "planner.name")
_COLLECTIONS = ("regions", "targets", "agents", "parameters")  # their keys are names, which the schema does not know
_RIVALS = {"speed": "speeds", "speeds": "speed"}  # of the built-in agent
# A null that undoes another source's changes, so that the file itself need not have its key.
_UNDO = object()


def dotted(key: str) -> str:
    """`points[1][0]` is `points.1.0`."""
    return re.sub(r"\[(\d+)\]", r".\1", key)


def steps_of(key: str) -> Steps:
    """The same for all spellings of one key."""
    steps = composed(dotted(key)).split(".")
    if len(steps) > MAX_YAML_DEPTH + 1:
        raise ValueError(f"{key[:60]}…: is nested past the limit of {MAX_YAML_DEPTH} levels")
    return tuple(step.lstrip("0") or "0" if step.isdecimal() else step for step in steps)


def flatten(data: Mapping, prefix: str = "") -> Iterator[tuple[str, Any]]:
    """A planner's `_target_` mapping stays whole, since its arguments may be called anything."""
    for key, value in data.items():
        if isinstance(value, Mapping) and value and not (f"{prefix}{key}" in _PLANNER_KEYS and "_target_" in value):
            yield from flatten(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value


def mission_changes(values: Mapping[str, Any]) -> Changes:
    return {key: value for key, value in flatten(values) if key.startswith("mission.")}


def overruled(lower: Changes, higher: Changes) -> dict[str, str]:
    """The keys of `lower` that `higher` replaces, each with the key that does."""
    replacing = {steps_of(key): key for key in higher}
    kinds = {steps[:-1]: key for steps, key in replacing.items() if steps[-1] in _KINDS}
    paths = {key: steps_of(key) for key in lower}
    for key, (*section, last) in paths.items():
        if last in _KINDS and (rival := kinds.get(tuple(section))) and higher[rival] != lower[key]:
            replacing[tuple(section)] = rival
    found = ((key, replacing.get(steps[:depth])) for key, steps in paths.items() for depth in range(len(steps) + 1))
    return {key: winner for key, winner in found if winner}


def laid_over(lower: Changes, higher: Changes) -> Changes:
    lost = overruled(lower, higher)
    undoing = {winner: _UNDO for key, winner in lost.items() if higher[winner] is None and lower[key] is not None}
    return {key: value for key, value in lower.items() if key not in lost} | higher | undoing


def contradiction(values: Mapping[str, Any]) -> tuple[str, str] | None:
    """Two keys of `values` of which the first replaces what the second sets, if there are such."""
    leaves = [(steps_of(leaf), key) for key, value in values.items() for leaf in mission_changes({key: value})]
    owners = dict(leaves)
    found = ((owners.get(steps[:depth], key), key) for steps, key in leaves for depth in range(len(steps) + 1))
    return next((pair for pair in found if pair[0] != pair[1]), None)


def as_typed(changes: Changes) -> Changes:
    return {key: None if value is _UNDO else value for key, value in changes.items()}


def changed(data: dict[str, Any], changes: Changes, defaults: Mapping[str, Any]) -> dict[str, Any]:
    """A copy of `data` with `changes`, the shallowest first.

    A null removes its key, and a new `kind` drops the keys of the old one, as `speeds` drops `speed`.
    `defaults` supplies a list that the file leaves out when one of its elements is changed.
    """
    data = _copied(data)
    paths = [(dotted(key).split(".")[1:], key, value) for key, value in changes.items()]
    for path, key, value in sorted(paths, key=lambda entry: (len(entry[0]), entry[0][-1] not in _KINDS)):
        try:
            if value is None and len(path) == 2 and path[0] in _COLLECTIONS and not _has(data.get(path[0]), path[1]):
                raise IndexError("there is no such key to remove")
            data = _assigned(data, path, _copied(value), defaults)
        except IndexError as error:
            raise ValueError(f"{key}: {error}") from None
    return data


def _has(section: Any, key: str) -> bool:
    return isinstance(section, dict) and composed(key) in (composed(str(one)) for one in section)


def _copied(data: Any) -> Any:
    """Unlike `deepcopy`, it parts what a YAML alias has joined."""
    if isinstance(data, dict):
        return {key: _copied(value) for key, value in data.items()}
    return [_copied(item) for item in data] if isinstance(data, list | tuple) else data


def _assigned(data: Any, path: list[str], value: Any, defaults: Any) -> Any:
    """`data` with `value` at `path`. It is changed in place where it can be."""
    if not path:
        return None if value is _UNDO else value
    step, *rest = path
    if step.isdecimal() or isinstance(data, list):
        items = data if isinstance(data, list) else _copied(defaults)
        if not isinstance(items, list):
            raise IndexError("there is no list here; give the whole value")
        if not step.isdecimal() or int(step) >= len(items):
            raise IndexError(f"{step} is not a place in this list, which runs from 0 to {len(items) - 1}")
        index = int(step)
        inner = defaults[index] if isinstance(defaults, list | tuple) and index < len(defaults) else None
        items[index] = _assigned(items[index], rest, value, inner)
        return items
    section = data if isinstance(data, dict) else {}
    defaults = defaults if isinstance(defaults, Mapping) else {}
    step = next((key for key in section if composed(str(key)) == composed(step)), step)
    if value is _UNDO and step not in section:
        return data
    if (value is None or value is _UNDO) and not rest:
        if step in section or "_target_" in section:
            section.pop(step, None)
        else:  # the schema gives an optional key its default, and refuses one that is misspelt
            section[step] = None
    elif step in _KINDS and not rest and section.get(step) != value:
        section = {step: value}
    else:
        if step in _RIVALS and "turns_deg" in section and "_target_" not in section:
            section.pop(_RIVALS[step], None)
        section[step] = _assigned(section.get(step), rest, value, defaults.get(composed(str(step))))
    return section

"""Models of the user's own: given as objects, or named by `_target_` in a mission."""

from collections.abc import Callable
from copy import deepcopy
from importlib import import_module
from pkgutil import resolve_name
from types import ModuleType
from typing import Any

from pydantic import PlainValidator

from torch_prstl.inputs.errors import KeyProblem, MissionError, shown
from torch_prstl.inputs.fields import Section


class Custom(Section):
    """A model of the user's own; `model` is the object."""

    model: Any
    recipe: dict[str, Any] | None = None  # the `_target_` mapping that built it

    def to_dict(self) -> Any:
        return self.model if self.recipe is None else deepcopy(self.recipe)

    def identity(self) -> dict[str, Any]:
        return self.recipe or {"object": repr(self.model)}


def or_custom(built_in: Callable[[object, object], Section], *members: str) -> PlainValidator:
    """Read a key with `built_in`, unless it holds a user's model, which must have `members`."""

    def read(data: object, info: Any) -> Section:
        if isinstance(data, dict) and "_target_" in data:
            custom = Custom(model=instantiate(data, info.context and info.context.allow_code), recipe=data)
        elif data is None or isinstance(data, dict | list | str | int | float):
            return built_in(data, info.context)
        elif isinstance(data, type):
            raise MissionError(f"is the class {data.__name__}; give an instance of it")
        else:
            custom = Custom(model=data)
        if missing := [member for member in members if not hasattr(custom.model, member)]:
            name = type(custom.model).__name__
            raise MissionError(f"{name} has no {' or '.join(missing)}; a model here needs {', '.join(members)}")
        return custom

    return PlainValidator(read)


def instantiate(recipe: dict[str, Any], allow_code: object) -> object:
    target = recipe["_target_"]
    if not isinstance(target, str):
        raise KeyProblem("_target_", f"must be a name such as package.Class, not {shown(target)}")
    if not allow_code:
        raise KeyProblem("_target_", f"would run the code {target!r}; if you trust it, set allow_code to true")
    arguments = {key: deepcopy(value) for key, value in recipe.items() if key != "_target_"}
    # The user's code may raise anything. Its traceback stays attached as the cause.
    try:
        factory = _resolved(target)
    except Exception as error:
        problem = f"cannot import {target!r}: {error}; check the name, and that its module is on PYTHONPATH"
        raise KeyProblem("_target_", problem) from error
    try:
        return factory(**arguments)
    except Exception as error:
        raise MissionError(f"{target} could not be built: {type(error).__name__}: {error}") from error


def _resolved(target: str) -> Any:
    """`resolve_name` takes a module that fails to import for a missing attribute, which hides the cause."""
    try:
        return resolve_name(target)
    except AttributeError as error:
        if isinstance(error.obj, ModuleType) and hasattr(error.obj, "__path__"):
            import_module(f"{error.obj.__name__}.{error.name}")
        raise

"""Which code flies an episode: this package, its libraries, and the user's own models and planner.

A version number says nothing of a checkout or of a user's script, so those are known by a hash of their source.
"""

import ast
import hashlib
import json
import os
import platform
import site
import sys
import sysconfig
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from functools import cache
from importlib.metadata import PackageNotFoundError, packages_distributions, version
from importlib.util import find_spec, resolve_name
from pathlib import Path
from typing import Any

from torch_prstl.mission.schema import Custom, Mission
from torch_prstl.runtime.source import files_digest, package_digest

Code = dict[str, str]  # a version or a hash for each ingredient, by its name

VERSIONED = ("python", "torch_prstl", "torch", "numpy", "scipy", "hydra-core")
_DIGITS = 12


def code_of(mission: Mission, planner: Custom | None = None) -> Code:
    """Call it as soon as they are built: a file that is edited later is no longer what runs."""
    code = _versions() | {"source": package_digest()[:_DIGITS]}
    for recipe, model in _own_models(mission, planner):
        code |= _model_code(recipe["_target_"], model)
    return code | given_files(mission, planner)


def given_files(mission: Mission, planner: Custom | None) -> Code:
    """The files named in the arguments of the user's models, which may read them whenever they are built."""
    texts = (text for recipe, _ in _own_models(mission, planner) for text in _texts_in(recipe))
    files = {text: path for text in texts if os.path.isfile(path := os.path.expanduser(text))}
    return {f"file {text}": files_digest([Path(path)])[:_DIGITS] for text, path in files.items()}


def models_differ(one: Code, other: Code) -> bool:
    return any(one[name] != other[name] for name in one.keys() & other if name.startswith(("model ", "file ")))


def code_name(code: Code) -> str:
    """Short, and never taken for a number by a spreadsheet."""
    return "c" + hashlib.sha256(json.dumps(code, sort_keys=True).encode()).hexdigest()[:7]


def differences(codes: Iterable[Code]) -> list[str]:
    """The ingredients on which some of `codes` disagree, in words."""
    found: dict[str, dict[str, None]] = {}
    for code in codes:
        for name, value in code.items():
            found.setdefault(name, {})[value] = None
    return [f"{name}: {' and '.join(values)}" for name, values in found.items() if len(values) > 1]


@cache
def _versions() -> Code:
    found = {"python": platform.python_version()}
    for package in VERSIONED[1:]:
        with suppress(PackageNotFoundError):  # a checkout that is not installed
            found[package] = version(package)
    return found


def _own_models(mission: Mission, planner: Custom | None) -> list[tuple[dict[str, Any], object]]:
    targets = (part for target in mission.targets.values() for part in (target.prior, target.motion))
    sections = (*(part for one in mission.members for part in (one.agent, one.camera)), planner, *targets)
    return [(section.recipe, section.model) for section in sections if isinstance(section, Custom) and section.recipe]


def _texts_in(data: object) -> Iterator[str]:
    if isinstance(data, str):
        yield data
    elif isinstance(data, dict | list):
        for item in data.values() if isinstance(data, dict) else data:
            yield from _texts_in(item)


def _model_code(target: str, model: object) -> Code:
    """The model's module and all of the user's that it imports, and the libraries that they import."""
    pending = [*_with_parents(target.replace(":", ".")), type(model).__module__]
    own = {name.partition(".")[0] for name in pending} - {"builtins", *VERSIONED}
    code: Code = {}
    files: dict[str, Path | None] = {}
    while pending:
        if (name := pending.pop()) in files:
            continue
        top, file = name.partition(".")[0], None
        home = None if top in VERSIONED or top in sys.stdlib_module_names else _source_file(top)
        if top in own or (home and not _is_installed(home)):
            file = _source_file(name)
            pending += _imports(name, file) if file else []
        elif home:
            code |= _library(top)
        files[name] = file
    sources = (file for file in files.values() if file and file.is_file())
    return code | {f"model {target}": files_digest(sources)[:_DIGITS]}


def _with_parents(name: str) -> list[str]:
    steps = name.split(".")
    return [".".join(steps[:depth]) for depth in range(1, len(steps) + 1)]


def _source_file(module: str) -> Path | None:
    """A package without __init__.py is known by its folder."""
    try:
        spec = find_spec(module)
    except Exception:  # not a module but a name within one, or its package does not import
        return None
    place = spec and (spec.origin or next(iter(spec.submodule_search_locations or ()), None))
    return Path(place) if place and os.path.exists(place) else None


def _is_installed(file: Path) -> bool:
    folders = [*site.getsitepackages(), site.getusersitepackages(), sysconfig.get_path("purelib")]
    return any(map(file.is_relative_to, folders))


def _library(module: str) -> Code:
    return {name: version(name) for name in _distributions().get(module, ())}


@cache
def _distributions() -> Mapping[str, list[str]]:
    return packages_distributions()


def _imports(module: str, file: Path) -> Iterator[str]:
    """Every name in its import statements that may be a module, within functions too."""
    package = module if file.stem == "__init__" else module.rpartition(".")[0]
    try:
        tree = ast.parse(file.read_bytes())
    except (OSError, SyntaxError, ValueError):  # a folder, a compiled module, or one that is never really imported
        return
    for node in ast.walk(tree):
        if isinstance(node, ast.Import | ast.ImportFrom):
            with suppress(ImportError):  # a relative import that leads nowhere
                base = ""
                if isinstance(node, ast.ImportFrom):
                    base = resolve_name("." * node.level + (node.module or ""), package) + "."
                yield from (name for alias in node.names for name in _with_parents(base + alias.name))

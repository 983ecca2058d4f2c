"""Compiled graphs on disk, beside the compiler's own cache. That one still traces at every start, for many seconds.

Both hold code that is run when it is loaded, so they lie in a folder that only the user can write.
"""

import atexit
import hashlib
import logging
import os
import shutil
import stat
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torch_prstl.runtime.source import package_digest
from torch_prstl.runtime.tensors import Constants, is_plain, map_free_lengths

VARIABLE = "TORCHINDUCTOR_CACHE_DIR"
_LOG = logging.getLogger(__name__)


def cache_folder() -> Path:
    """The folder that the user has named for the compiler, or else one in their home."""
    from torch._inductor.runtime.cache_dir_utils import default_cache_dir

    # PyTorch writes its default, a shared temporary folder, into the environment.
    if (named := os.environ.get(VARIABLE)) and named != default_cache_dir():
        return _private(Path(named))
    return _private(Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "torch_prstl"))


@contextmanager
def in_cache_folder() -> Iterator[None]:
    """PyTorch's compiler uses it too."""
    folder, before = cache_folder(), os.environ.get(VARIABLE)
    os.environ[VARIABLE] = str(folder)
    try:
        yield
    finally:
        del os.environ[VARIABLE]
        os.environ.update({} if before is None else {VARIABLE: before})


@cache
def _private(wanted: Path) -> Path:
    """This folder; or, if it cannot be had or trusted, one that lasts as long as the process."""
    try:
        wanted.mkdir(mode=0o700, parents=True, exist_ok=True)
        folder = wanted.resolve()
        (folder / "torch_prstl").mkdir(mode=0o700, exist_ok=True)
        for one in (folder / "torch_prstl", folder, *folder.parents):
            if _others_can_write(one, is_above=one in folder.parents):
                raise PermissionError(f"others can write to {one}")
        return folder
    except OSError as error:
        _LOG.warning("Compiled code is not kept in %s (%s); name a private folder in %s.", wanted, error, VARIABLE)
    scratch = tempfile.mkdtemp(prefix="torch_prstl_")
    atexit.register(shutil.rmtree, scratch, ignore_errors=True)
    return Path(scratch).resolve()


def _others_can_write(folder: Path, is_above: bool) -> bool:
    """A folder above may be the system's, or sticky as /tmp is. A group of the user's alone is no other."""
    if os.name != "posix":
        return False
    import grp
    import pwd

    status = folder.stat()
    if status.st_uid != os.geteuid() and not (is_above and status.st_uid == 0):
        return True
    writers = stat.S_IWGRP | stat.S_IWOTH
    with suppress(KeyError):
        group = grp.getgrgid(status.st_gid)
        if group.gr_name == pwd.getpwuid(os.geteuid()).pw_name and not group.gr_mem:
            writers = stat.S_IWOTH
    return bool(status.st_mode & writers) and not (is_above and status.st_mode & stat.S_ISVTX)


def graph_path(function: Callable[..., Any], static: Any, rows: Any, shared: Any) -> Path | None:
    """Where this graph is kept; None if it holds a user's code, whose changes could not be noticed."""
    if not is_plain((rows, shared)):
        return None
    machine = (torch.__version__, torch.get_num_threads(), torch.backends.cpu.get_cpu_capability(), os.getenv("CXX"))
    shared = map_free_lengths(lambda tensor: tensor[:0], shared)
    key = repr((package_digest(), machine, function.__qualname__, static, _described(rows, 1), _described(shared, 0)))
    return cache_folder() / "torch_prstl" / hashlib.sha256(key.encode()).hexdigest()


def load_graph(path: Path, function: Callable[..., Any], options: dict[str, Any]) -> Callable[..., Any] | None:
    """`options` must be those it was compiled with: its kernels are looked up, or built again, under them."""
    from torch._inductor import config

    # PyTorch calls this interface experimental. Whatever goes wrong, compiling again is the cure.
    with suppress(Exception), path.open("rb") as file, config.patch(options):
        return torch.compiler.load_compiled_function(file, f_globals=function.__globals__)
    return None


def save_graph(path: Path, graph: Any) -> None:
    with suppress(Exception):
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        graph.save_compiled_function(str(path))


def _described(tree: Any, free_dimensions: int) -> Any:
    """All that a graph is specialised to."""
    if isinstance(tree, Constants):
        return _described(tree.tensors, 0)
    if isinstance(tree, tuple):
        return type(tree).__name__, [_described(part, free_dimensions) for part in tree]
    return (tree.shape[free_dimensions:], tree.dtype, _model(tree.device)) if isinstance(tree, Tensor) else tree


def _model(device: torch.device) -> Any:
    """PyTorch's own check on loading takes our graphs for CPU ones, and would not notice another GPU."""
    if device.type != "cuda":
        return device
    return device, torch.cuda.get_device_name(device), torch.cuda.get_device_capability(device), torch.version.cuda

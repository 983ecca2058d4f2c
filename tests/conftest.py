import importlib
import os
import pkgutil
import subprocess
import sys

import jaxtyping
import pytest
import torch
from hypothesis import settings

UNCHECKED = "PRSTL_TEST_UNCHECKED"


def check_shapes():
    """Check annotations on every call. The hook must be in place before the package is imported."""
    with jaxtyping.install_import_hook("torch_prstl", "beartype.beartype"):
        for module in pkgutil.walk_packages(importlib.import_module("torch_prstl").__path__, "torch_prstl."):
            if not module.name.startswith("torch_prstl.conf"):
                importlib.import_module(module.name)
    # Nested functions would be decorated again at every call, which is slow.
    jaxtyping.jaxtyped = lambda typechecker: lambda function: function


if UNCHECKED not in os.environ:
    check_shapes()

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


def pytest_collection_modifyitems(items):
    if not torch.cuda.is_available():
        for item in items:
            if item.get_closest_marker("cuda"):
                item.add_marker(pytest.mark.skip(reason="needs a CUDA GPU"))


@pytest.hookimpl(tryfirst=True)
def pytest_pyfunc_call(pyfuncitem):
    """torch.compile cannot trace the checks' wrappers, so a test that compiles runs in a process without them."""
    if UNCHECKED in os.environ or not pyfuncitem.get_closest_marker("compiles"):
        return None
    command = [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", pyfuncitem.nodeid]
    environment = {**os.environ, UNCHECKED: "1"}
    result = subprocess.run(command, cwd=pyfuncitem.config.rootpath, env=environment, capture_output=True, text=True)
    assert "1 passed" in result.stdout, result.stdout + result.stderr
    return True


@pytest.fixture
def unchecked_shapes():
    """For long flights, which the checks would slow down."""
    jaxtyping.config.update("jaxtyping_disable", True)
    yield
    jaxtyping.config.update("jaxtyping_disable", False)

import importlib
import pkgutil

import jaxtyping
import pytest
import torch
from hypothesis import settings

# Shapes in annotations are checked on every call. The hook must be in place before the package is imported.
with jaxtyping.install_import_hook("torch_prstl", "beartype.beartype"):
    for module in pkgutil.walk_packages(importlib.import_module("torch_prstl").__path__, "torch_prstl."):
        if not module.name.startswith("torch_prstl.conf"):
            importlib.import_module(module.name)
# Nested functions would be decorated again at every call, which is slow and cannot be compiled.
jaxtyping.jaxtyped = lambda typechecker: lambda function: function

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


def pytest_collection_modifyitems(items):
    if not torch.cuda.is_available():
        for item in items:
            if item.get_closest_marker("cuda"):
                item.add_marker(pytest.mark.skip(reason="needs a CUDA GPU"))


@pytest.fixture
def unchecked_shapes():
    """For tests that compile, where the checks would be traced too, and for long flights."""
    jaxtyping.config.update("jaxtyping_disable", True)
    yield
    jaxtyping.config.update("jaxtyping_disable", False)

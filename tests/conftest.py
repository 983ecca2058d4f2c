import jaxtyping
import pytest
import torch
from hypothesis import settings

# Shapes in annotations are checked on every call. The hook must be in place before the package is imported.
jaxtyping.install_import_hook("torch_prstl", "beartype.beartype")

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


def pytest_collection_modifyitems(items):
    if not torch.cuda.is_available():
        for item in items:
            if item.get_closest_marker("cuda"):
                item.add_marker(pytest.mark.skip(reason="needs a CUDA GPU"))


@pytest.fixture
def unchecked_shapes():
    """For tests that compile: the checks' wrappers would be traced too."""
    jaxtyping.config.update("jaxtyping_disable", True)
    yield
    jaxtyping.config.update("jaxtyping_disable", False)

import gc
import importlib
import io
import os
import pkgutil
import subprocess
import sys
from types import SimpleNamespace

import jaxtyping
import pytest
import torch
from hydra._internal.hydra import Hydra
from hydra.types import RunMode
from hypothesis import settings
from PIL import Image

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

gc.freeze()  # the libraries' objects would otherwise be walked at every full collection

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


def pytest_collection_modifyitems(items):
    items.sort(key=lambda item: not item.get_closest_marker("compiles"))  # the longest must not be left to the end
    for item in items:
        if item.get_closest_marker("cuda") and not torch.cuda.is_available():
            item.add_marker(pytest.mark.skip(reason="needs a CUDA GPU"))
        if item.get_closest_marker("cuda_build") and "PRSTL_TEST_GPU_PATH" not in os.environ:
            item.add_marker(pytest.mark.skip(reason="left to make test-gpu-path"))
        if item.get_closest_marker("slurm") and "PRSTL_TEST_SLURM" not in os.environ:
            item.add_marker(pytest.mark.skip(reason="left to make test-slurm"))


@pytest.hookimpl(tryfirst=True)
def pytest_pyfunc_call(pyfuncitem):
    """torch.compile cannot trace the checks' wrappers, so a test that compiles runs in a process without them."""
    if UNCHECKED in os.environ or not pyfuncitem.get_closest_marker("compiles"):
        return None
    command = [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", pyfuncitem.nodeid]
    environment = {**os.environ, UNCHECKED: "1", "TORCHINDUCTOR_COMPILE_THREADS": "1"}  # no pool to start
    result = subprocess.run(command, cwd=pyfuncitem.config.rootpath, env=environment, capture_output=True, text=True)
    # The status also shows an error in a fixture's teardown, after which the summary still says "1 passed".
    assert result.returncode == 0, result.stdout + result.stderr
    if "1 passed" not in result.stdout:
        pytest.skip("skipped in its own process")
    return True


@pytest.fixture(autouse=True, scope="session")
def own_cache_folder(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XDG_CACHE_HOME", str(tmp_path_factory.mktemp("cache")))
        yield


@pytest.fixture(autouse=True, scope="session")
def one_composition_for_each_command():
    """Hydra composes the whole config once more just to read hydra.mode, which is a third of a small command's time."""

    def get_mode(self, config_name, overrides):
        return RunMode.MULTIRUN if "hydra.mode=MULTIRUN" in overrides else None

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Hydra, "get_mode", get_mode)
        yield


@pytest.fixture
def without_pictures(monkeypatch):
    """For commands whose pictures are beside the point, and would take most of the time."""
    blank = io.BytesIO()
    Image.new("RGB", (1, 1)).save(blank, "PNG")
    film = SimpleNamespace(stills={}, sheet=blank.getvalue(), animation=blank.getvalue())
    monkeypatch.setattr("torch_prstl.report.replay.draw_episode", lambda *_: film)
    monkeypatch.setattr("torch_prstl.report.run.draw_satisfaction", lambda *_: blank.getvalue())
    for module in ("run", "sweep.report"):
        monkeypatch.setattr(f"torch_prstl.report.{module}.draw_calibration", lambda *_: blank.getvalue())
    charts = importlib.import_module("torch_prstl.report.sweep.charts")
    for name in ("draw_sweep", "draw_panels", "draw_dots", "draw_effects", "draw_pairs"):
        monkeypatch.setattr(charts, name, lambda *_: charts.Chart(blank.getvalue(), b""))


@pytest.fixture
def unchecked_shapes():
    """For long flights, which the checks would slow down."""
    jaxtyping.config.update("jaxtyping_disable", True)
    yield
    jaxtyping.config.update("jaxtyping_disable", False)


@pytest.fixture
def clock(monkeypatch):
    """Deadlines are measured in the depths searched, so that nothing depends on the machine's speed."""
    compiler, deadline = (importlib.import_module(f"torch_prstl.runtime.{name}") for name in ("compiler", "deadline"))
    now, call = SimpleNamespace(depths=0), compiler.Compiler.call

    def counted(self, function, *arguments):
        now.depths += function.__name__ == "extend"
        return call(self, function, *arguments)

    monkeypatch.setattr(compiler.Compiler, "call", counted)
    monkeypatch.setattr(deadline, "time", SimpleNamespace(perf_counter=lambda: now.depths))
    return now


@pytest.fixture
def rehearsals():
    """For a test that keeps the rehearsals, which `without_rehearsals` spares all others."""


@pytest.fixture(autouse=True)
def without_rehearsals(request, monkeypatch):
    """They change no flight, and would take longer than the few episodes that a test flies."""
    if "rehearsals" not in request.fixturenames:
        monkeypatch.setattr("torch_prstl.simulation.rehearsed.RehearsedController._rehearse", lambda *_: None)

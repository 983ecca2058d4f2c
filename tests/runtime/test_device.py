import re
from types import SimpleNamespace

import pytest
import torch

from torch_prstl.runtime import device
from torch_prstl.runtime.device import device_name, resolve_device


@pytest.fixture
def gpus(monkeypatch):
    def install(count, capability=(8, 6), listed=None):
        monkeypatch.setattr(torch.cuda, "is_available", lambda: count > 0)
        monkeypatch.setattr(torch.cuda, "device_count", lambda: count)
        monkeypatch.setattr(torch.cuda, "get_device_name", lambda device: "Card")
        monkeypatch.setattr(torch.cuda, "get_arch_list", lambda: ["sm_75", "sm_80", "sm_90a"])
        monkeypatch.setattr(torch.cuda, "get_device_capability", lambda device: capability)
        monkeypatch.setattr(device.shutil, "which", lambda name: listed and name)
        monkeypatch.setattr(device.subprocess, "run", lambda *_, **__: SimpleNamespace(stdout=listed))
        monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)

    return install


@pytest.mark.parametrize(
    ("count", "asked", "given"),
    [
        (0, "auto", "cpu"),
        (1, "auto", "cuda (Card)"),
        (1, "cpu:0", "cpu"),
        (1, "cuda", "cuda (Card)"),
        (2, "cuda:1", "cuda:1 (Card)"),
    ],
)
def test_devices_are_found_and_named(gpus, count, asked, given):
    gpus(count)
    assert device_name(resolve_device(asked)) == given


@pytest.mark.parametrize(
    ("count", "asked", "message"),
    [(0, "cuda", "no CUDA GPU"), (2, "cuda:2", "only 2"), (1, "gpu", "not a device"), (1, "cuda:x", "not a device")],
)
def test_a_device_that_is_not_there_is_refused(gpus, count, asked, message):
    gpus(count)
    with pytest.raises(ValueError, match=message):
        resolve_device(asked)


@pytest.mark.parametrize(
    ("machine", "cuda", "message"),
    [
        ({"count": 0, "listed": "Tesla T4, 535.1\n"}, None, "without CUDA and cannot use the Tesla T4; install a CUDA"),
        (
            {"count": 0, "listed": "Tesla T4, 535.1\n"},
            "13.0",
            "CUDA 13.0, cannot reach .* driver 535.1; update .*cu126",
        ),
        ({"count": 1, "capability": (7, 0)}, "13.0", r"no kernels for the Card \(compute capability 7.0\).*cu126"),
        ({"count": 1, "capability": (12, 0)}, "12.6", "no kernels .*; install a newer PyTorch"),
    ],
)
def test_a_gpu_that_cannot_be_used_is_named_with_what_to_install(gpus, machine, cuda, message, monkeypatch, caplog):
    gpus(**machine)
    monkeypatch.setattr(torch.version, "cuda", cuda)
    with pytest.raises(ValueError, match=message):
        resolve_device("cuda")
    assert [resolve_device(name).type for name in ("auto", "auto", "cpu")] == ["cpu"] * 3
    assert len(caplog.messages) == 1 and re.search(message, caplog.text)


def test_a_gpu_that_was_hidden_on_purpose_gets_no_warning(gpus, monkeypatch, caplog):
    gpus(0, listed="Quadro, 470.2\n")
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "")
    assert resolve_device("auto").type == "cpu" and not caplog.messages

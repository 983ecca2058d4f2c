from types import SimpleNamespace

import psutil
import pytest
import torch

from torch_prstl.runtime import memory

CPU, GPU = torch.device("cpu"), torch.device("cuda")


@pytest.mark.parametrize(
    ("device", "free", "each", "episodes"),
    [
        (CPU, 1000, 7, 85),
        (CPU, 1000, 5000, 1),
        (CPU, 100, 0, 60),
        (CPU, 2**40, 2**24, 96),
        (CPU, 2**40, 1, 512),
        (GPU, 10 * 2**30, 2**24, 384),
        (GPU, 2**40, 1, 16_384),
    ],
)
def test_a_batch_takes_three_fifths_of_free_memory_within_the_devices_bounds(device, free, each, episodes, monkeypatch):
    monkeypatch.setattr(memory, "free_bytes", lambda device, sharers: free)
    assert memory.fitting_episodes(device, memory.Footprint(each, each), 1) == episodes


@pytest.mark.parametrize(("searches_seldom", "episodes"), [(False, 512), (True, 4096)])
def test_episodes_that_seldom_search_make_larger_batches_on_a_cpu(searches_seldom, episodes, monkeypatch):
    monkeypatch.setattr(memory, "free_bytes", lambda device, sharers: 2**40)
    assert memory.fitting_episodes(CPU, memory.Footprint(2**30, 1000, searches_seldom), 1) == episodes


def test_running_out_of_memory_is_known_under_any_name_and_behind_other_errors():
    wrapped = ValueError("while planning")
    wrapped.__cause__ = RuntimeError("DefaultCPUAllocator: Can't allocate memory")
    errors = [MemoryError(), torch.OutOfMemoryError(), wrapped, RuntimeError("shapes"), ValueError("out of memory")]
    assert [memory.is_out_of_memory(error) for error in errors] == [True, True, True, False, False]


@pytest.mark.skipif(not psutil.LINUX, reason="only Linux has these limits")
@pytest.mark.parametrize(
    ("groups", "limits", "free"),
    [([], {}, 4000), ([9000, 6000], {}, 2900), ([], {"RLIMIT_AS": 900}, 700), ([], {"RLIMIT_DATA": 900}, 870)],
)
def test_free_memory_is_the_least_that_any_limit_leaves(groups, limits, free, monkeypatch):
    soft = {getattr(psutil, name): limit for name, limit in limits.items()}
    process = SimpleNamespace(
        memory_info=lambda: SimpleNamespace(rss=100, vms=200, data=30),
        rlimit=lambda kind: (soft.get(kind, psutil.RLIM_INFINITY), psutil.RLIM_INFINITY),
    )
    monkeypatch.setattr(psutil, "Process", lambda: process)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(available=8000))
    monkeypatch.setattr(memory, "cgroup_limits", lambda *paths: groups)
    assert memory.free_bytes(CPU, 2) == free


def test_what_pytorch_has_cached_on_a_gpu_counts_as_free(monkeypatch):
    for name, value in {"memory_reserved": 500, "memory_allocated": 200, "mem_get_info": (4000, 9000)}.items():
        monkeypatch.setattr(torch.cuda, name, lambda device, value=value: value)
    assert [memory.free_bytes(GPU), memory.free_bytes(GPU, 2)] == [4300, 2300]


def test_the_limits_of_both_versions_of_control_groups_are_read_up_to_the_root(tmp_path):
    files = {
        "cgroup": "3:cpu:/job\n2:io,memory:/job\n0::/job/a:b\n",
        "memory/job/memory.limit_in_bytes": "7",
        "job/a:b/memory.max": "8",
        "job/memory.max": "max",
        "memory.max": "9",
    }
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert list(memory.cgroup_limits(tmp_path / "cgroup", tmp_path)) == [7, 8, 9]
    assert list(memory.cgroup_limits(tmp_path / "absent", tmp_path)) == []

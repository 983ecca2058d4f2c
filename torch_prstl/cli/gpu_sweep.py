"""Times a sweep of several batches for `check_gpu`, and measures for what share of that time the GPU is busy."""

import shutil
import statistics
import subprocess
import time
from collections.abc import Iterator
from contextlib import contextmanager
from tempfile import TemporaryFile

import torch

from torch_prstl.interface.sweep import run_sweep

BATCHES = 4
CELL_EPISODES = 32
_SAMPLING = ("--query-gpu=utilization.gpu", "--format=csv,noheader,nounits", "--loop-ms=200")


def timed_sweep(mission: str, horizon: int, device: torch.device, cells: int) -> Iterator[str]:
    """Prints the figures, and yields the faults. Each seed is a cell with its own set-up, and each horizon a batch."""
    grid = {
        "mission.horizon": list(range(horizon, horizon + BATCHES)),
        "seed": list(range(max(cells // BATCHES, 1))),
    }
    episodes = min(cells, CELL_EPISODES)
    settings = {"mission": mission, "episodes": episodes, "compile": True}
    began = time.perf_counter()
    with _utilisation(_nvidia_name(device)) as samples:
        rows = run_sweep({"settings": settings, "grid": grid}, device=device)
    seconds = time.perf_counter() - began
    print(
        f"  {len(rows)} cells of {episodes} episodes in {seconds:.1f} s, {len(rows) * episodes / seconds:.1f} a second"
    )
    if samples:
        print(
            f"  the GPU was busy for {statistics.fmean(samples):.0f}% of that time, with other programs' work included"
        )
    else:
        print("  nvidia-smi did not say how busy the GPU was")
    yield from dict.fromkeys(f"a cell failed: {row['error']}" for row in rows if row["error"])


def _nvidia_name(device: torch.device) -> str | None:
    """PyTorch and nvidia-smi may number the GPUs differently."""
    uuid = getattr(torch.cuda.get_device_properties(device), "uuid", None) if device.type == "cuda" else None
    return None if uuid is None else f"GPU-{uuid}"


@contextmanager
def _utilisation(gpu: str | None) -> Iterator[list[int]]:
    """Afterwards the list holds, for each sampling period, the percentage of it in which a kernel ran."""
    samples: list[int] = []
    if gpu is None or (tool := shutil.which("nvidia-smi")) is None:
        yield samples
        return
    with TemporaryFile() as output:
        with subprocess.Popen([tool, f"--id={gpu}", *_SAMPLING], stdout=output, stderr=subprocess.DEVNULL) as sampler:
            try:
                yield samples
            finally:
                sampler.terminate()
        output.seek(0)
        samples += [int(line) for line in output if line.strip().isdigit()]

"""Memory and start-up time, each in a new process. Needs Linux."""

import ctypes
import multiprocessing
import re
import resource
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import torch

from experiments.speed import inputs
from experiments.speed.measure import Row, duration, seconds
from torch_gtsp import hodge_decompose
from torch_gtsp.nn import LaplacianPolynomial

WORK = "build, decompose and filter"


def held(field):
    """One of this process's memory counts, in GB."""
    return int(re.search(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[1]) * 1024e-9


def peak():
    """The most memory this process has held. ``ru_maxrss`` would count its parent's too."""
    return held("VmHWM")


def everything(build, size):
    X = build(size)
    parts = hodge_decompose(torch.randn(X.shape[1], dtype=torch.float64), X)
    x = torch.randn(X.shape[1], 32, requires_grad=True)
    LaplacianPolynomial(32, 32, 4)(x, X).backward(x.detach())
    # A mesh and a wheel have no holes.
    if not (parts.harmonic.abs().max() < 1e-6 and x.grad.isfinite().all()):
        raise AssertionError(f"The results on {X} are wrong.")


def measured(build, size):
    everything(build, 100)
    before = peak()
    return seconds(lambda: everything(build, size))[0], before, peak()


def in_new_process(build, size):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(measured, build, size).result()


def memory():
    time, _, total = in_new_process(inputs.mesh, 1_000_000)
    on, result = "mesh, 1,000,000 edges", f"{total:.2f} GB in all"
    yield Row(WORK, on, duration(time), "", result)

    runs = [in_new_process(inputs.wheel, degree) for degree in (50_000, 200_000)]
    small, large = (1000 * (total - before) for _, before, total in runs)
    on, result = "a hub of degree 50,000; 200,000", f"{small:.0f} MB; {large:.0f} MB more"
    times = "; ".join(duration(time) for time, *_ in runs)
    yield Row(WORK, on, times, "", result)


def loader_epoch(size):
    """The time of an epoch of training, and its memory beyond the complex and the signal."""
    from torch_gtsp.pyg import CellLoader

    def epoch(X, x):
        for batch in CellLoader(X, hops=2, batch_size=1024, shuffle=True):
            layer(x[batch.cells], batch.complex)[: batch.batch_size].square().mean().backward()

    layer, small = LaplacianPolynomial(8, 8, 2), inputs.mesh(100)
    epoch(small, torch.randn(small.shape[1], 8))
    X = inputs.mesh(size)
    x = torch.randn(X.shape[1], 8)
    # Building leaves free memory behind, in which the loader's could hide.
    ctypes.CDLL("libc.so.6").malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")  # starts the peak anew
    before = held("VmRSS")
    return seconds(lambda: epoch(X, x))[0], peak() - before


def loader():
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        time, extra = pool.submit(loader_epoch, 1_000_000).result()
    work, result = "an epoch of `CellLoader`", f"{extra:.2f} GB beyond the complex"
    yield Row(work, "mesh, 1,000,000 edges", duration(time), "", result)


def startup():
    timed = "import time, torch; t = time.process_time(); import {}; print(time.process_time() - t)"
    for module in ("torch_gtsp", "torch_gtsp.nn"):
        command = [sys.executable, "-c", timed.format(module)]
        time = min(float(subprocess.check_output(command)) for _ in range(3))
        work = f"`import {module}`"
        yield Row(work, "after `import torch`", duration(time), "", "")

    time = min(whole_process([Path(sys.executable).with_name("gtsp"), "--help"]) for _ in range(3))
    yield Row("`gtsp --help`", "", duration(time), "", "")


def whole_process(command):
    before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    subprocess.run(command, check=True, capture_output=True)
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before

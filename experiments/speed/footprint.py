"""Memory and start-up time, each in a new process. Needs Linux."""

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


def peak():
    """The most memory this process has held, in GB. ``ru_maxrss`` would count its parent's too."""
    return int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]) * 1024e-9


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
    yield Row(WORK, on, duration(time), "", result, "3 GB", total <= 3)

    runs = [in_new_process(inputs.wheel, degree) for degree in (50_000, 200_000)]
    small, large = (1000 * (total - before) for _, before, total in runs)
    on, result = "a hub of degree 50,000; 200,000", f"{small:.0f} MB; {large:.0f} MB more"
    times = "; ".join(duration(time) for time, *_ in runs)
    yield Row(WORK, on, times, "", result, "linear", large < 6 * small)


def startup():
    timed = "import time, torch; t = time.process_time(); import {}; print(time.process_time() - t)"
    for module in ("torch_gtsp", "torch_gtsp.nn"):
        command = [sys.executable, "-c", timed.format(module)]
        time = min(float(subprocess.check_output(command)) for _ in range(3))
        work = f"`import {module}`"
        yield Row(work, "after `import torch`", duration(time), "", "", "0.3 s", time <= 0.3)

    time = min(whole_process([Path(sys.executable).with_name("gtsp"), "--help"]) for _ in range(3))
    yield Row("`gtsp --help`", "", duration(time), "", "", "0.5 s", time <= 0.5)


def whole_process(command):
    before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    subprocess.run(command, check=True, capture_output=True)
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before

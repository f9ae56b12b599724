"""``hodge_decompose`` of one float64 edge signal."""

import importlib.util
import runpy
from functools import partial
from pathlib import Path

import torch
from scipy.sparse.linalg import lsqr

from experiments.speed import inputs
from experiments.speed.measure import difference, race, seconds
from torch_gtsp import hodge_decompose


def first_and_further(build, x):
    """The time on a complex with nothing cached, the time after that, and the parts."""
    first = float("inf")
    for _ in range(3):
        X = build()
        first = min(first, seconds(partial(hodge_decompose, x, X))[0])
    further, parts = seconds(partial(hodge_decompose, x, X), 15)
    return first, further, (parts.gradient, parts.curl)


def boundaries(X):
    return [X.boundary(k, dtype=torch.float64, format="scipy") for k in (1, 2)]


def by_lsqr(matrices, x):
    return [A @ lsqr(A, x, atol=1e-10, btol=1e-10, conlim=0)[0] for A in matrices]


def against_lsqr():
    for name, build in [
        ("mesh", partial(inputs.mesh, 100_000)),
        ("hubs", partial(inputs.hubs, 100_000)),
        ("roads", inputs.roads),
    ]:
        X = build()
        x, (lower, upper) = torch.randn(X.shape[1], dtype=torch.float64), boundaries(X)
        *times, parts = first_and_further(build, x)
        theirs, expected = seconds(partial(by_lsqr, [lower.T.tocsr(), upper], x.numpy()), 3)
        works = "first decomposition", "each further signal"
        for work, ours in zip(works, times, strict=True):
            yield race(
                work=work,
                on=inputs.label(name, X),
                ours=ours,
                peer="SciPy LSQR",
                theirs=theirs,
                gap=difference(parts, expected),
                tolerance=1e-6,
            )


def against_pytspl():
    # Only this one module is run, since the package imports much that this doesn't use.
    package = importlib.util.find_spec("pytspl")
    if package is None:
        raise ImportError("No module named 'pytspl'")
    peer = runpy.run_path(Path(package.origin).parent / "decomposition" / "hodge_decomposition.py")

    X = inputs.mesh(2_000)
    x, (lower, upper) = torch.randn(X.shape[1], dtype=torch.float64), boundaries(X)
    ours, _, parts = first_and_further(partial(inputs.mesh, 2_000), x)

    def by_pytspl():
        gradient = peer["get_gradient_flow"](lower, x.numpy(), round_fig=False)
        return gradient, peer["get_curl_flow"](upper, x.numpy(), round_fig=False)

    theirs, expected = seconds(by_pytspl, 3)
    yield race(
        work="first decomposition",
        on=inputs.label("mesh", X),
        ours=ours,
        peer="PyTSPL",
        theirs=theirs,
        gap=difference(parts, expected),
        tolerance=1e-9,
    )

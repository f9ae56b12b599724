"""The learning problem with gaps, beside cvxpy with Clarabel."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import torch

from experiments.speed import inputs
from experiments.speed.footprint import peak
from experiments.speed.measure import Row, duration, race, seconds
from torch_gtsp import CellComplex, hodge_learn
from torch_gtsp.hodge import CurlPenalty, Smoothness

EDGES = 100_000


def holed(X, faces):
    """Only some of the faces. With all of them a mesh has no holes, and every minimum is zero."""
    return CellComplex.from_boundaries([X.incidence(1), X.incidence(2).to_scipy()[:, faces]])


def observed(X):
    """A gradient, a curl and noise, with 30% of the edges hidden."""
    draw = partial(torch.randn, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    z = X.adjoint(1, draw(X.shape[0])) + X.incidence(2) @ draw(X.num_cells(2))
    z += 0.3 * draw(len(z))
    return z.index_fill(0, draw(len(z)).argsort()[: int(0.3 * len(z))], torch.nan)


def with_cvxpy(z, X, p, curl):
    import cvxpy as cp

    b1, b2, seen = X.incidence(1).to_scipy(), X.incidence(2).to_scipy(), ~z.isnan().numpy()
    x0 = cp.Variable(len(z))
    x = x0 + b1.T @ cp.Variable(b1.shape[0]) + (b2 @ cp.Variable(b2.shape[1]) if b2.nnz else 0)
    cost = cp.norm(x0, p) + 2 * cp.norm(x[seen] - z.numpy()[seen], p)
    cost += curl * cp.sum_squares(b2.T @ x) if curl else 0
    problem = cp.Problem(cp.Minimize(cost), [b1 @ x0 == 0])
    return problem.solve(solver="CLARABEL", max_threads=torch.get_num_threads())


def compare(on, build, p, curl=0.0):
    X = build()
    z, regularizer = observed(X), CurlPenalty(curl) if curl else None
    ours, fit = seconds(lambda: hodge_learn(z, X, p=p, regularizer=regularizer))
    theirs, least = seconds(lambda: with_cvxpy(z, X, p, curl))
    return race(
        work=f"`hodge_learn`, p = {p}, 30% gaps" + (", `CurlPenalty` regulariser" if curl else ""),
        on=on,
        ours=ours,
        peer="cvxpy with Clarabel",
        theirs=theirs,
        gap=abs(float(fit.objective) / least - 1),
        tolerance=1e-4,
    )


def at_a_hub(degree):
    def fit(size):
        X = holed(inputs.wheel(size), slice(None, None, 2))
        return seconds(lambda: hodge_learn(observed(X), X, regularizer=Smoothness(1 / size)))[0]

    fit(100)
    before = peak()
    return fit(degree), 1000 * (peak() - before)


def rows():
    networks = {
        f"mesh, {EDGES:,} edges, no faces": lambda: holed(inputs.mesh(EDGES), slice(0)),
        f"mesh, {EDGES:,} edges, half its faces": (
            lambda: holed(inputs.mesh(EDGES), slice(None, None, 2))
        ),
        "hubs, 20,000 edges": lambda: inputs.hubs(20_000),
        "roads, 39,018 edges": inputs.roads,
    }
    for on, build in networks.items():
        yield from (compare(on, build, p) for p in (2, 1))
    yield compare(f"mesh, {EDGES:,} edges", lambda: inputs.mesh(EDGES), 2, curl=0.01)

    runs = []
    for degree in (10_000, 40_000):
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            runs.append(pool.submit(at_a_hub, degree).result())
    times, (small, large) = zip(*runs, strict=True)
    work, on = "`hodge_learn`, p = 2, 30% gaps, `Smoothness`", "a hub of degree 10,000; 40,000"
    times, result = "; ".join(map(duration, times)), f"{small:.0f} MB; {large:.0f} MB more"
    yield Row(work, on, times, "", result)

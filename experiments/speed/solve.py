"""``HodgeSolve`` with new weights each step, beside SciPy's SuperLU and cvxpylayers."""

import numpy as np
import torch
from scipy.sparse import diags_array, vstack
from scipy.sparse.linalg import splu

from experiments.speed import inputs
from experiments.speed.measure import Row, difference, duration, race, seconds
from torch_gtsp.nn import HodgePosterior, HodgeSolve

EDGES, FEW_EDGES = 100_000, 1_000


def draws(X, count):
    """For each step a signal, and weights on edges, nodes and faces that span a factor of 50."""
    random = np.random.default_rng(0)
    sizes = [X.num_cells(k) for k in (1, 0, 2)]
    return [
        (random.normal(size=sizes[0]), *(np.exp(random.uniform(-2, 2, n)) for n in sizes))
        for _ in range(count)
    ]


def backward(solve, x, *weights):
    """The solution, and the gradient of half its squared norm in the fidelity."""
    weights = [torch.tensor(weight, requires_grad=True) for weight in weights]
    y = solve(torch.tensor(x), *weights)
    (y.square().sum() / 2).backward()
    return y.detach(), weights[0].grad


def with_superlu(rows, x, fidelity, weights, on_nodes):
    """The same from a fresh factor, of the edges' system or of the nodes' smaller one."""
    if on_nodes:
        # An infinite weight leaves a constant free, which a slight ground removes.
        ground = diags_array(np.maximum(1 / weights, 1e-14))
        factor = splu((rows @ diags_array(1 / fidelity) @ rows.T + ground).tocsc())

        def solve(b):
            return (b - rows.T @ factor.solve(rows @ (b / fidelity))) / fidelity
    else:
        solve = splu((rows.T @ diags_array(weights) @ rows + diags_array(fidelity)).tocsc()).solve
    y = solve(fidelity * x)
    return y, solve(y) * (x - y)


def stepped(step, steps):
    """The least time of a step after the first, which sets things up, and the last result."""
    step(*steps[0])
    waiting = iter(steps[1:])
    return seconds(lambda: step(*next(waiting)), len(steps) - 1)


def compare(name, X, case, *, on_nodes=False):
    steps, curled = draws(X, 4), case == "divergence and curl"
    conserving = case == "no divergence allowed"

    def solve(x, fidelity, divergence, curl):
        divergence = torch.inf if conserving else divergence
        return HodgeSolve()(x, X, fidelity, divergence, curl if curled else 0.0)

    ours, found = stepped(lambda *draw: backward(solve, *draw), steps)
    x, fidelity, divergence, curl = steps[-1]
    rows, weights = X.incidence(1).to_scipy(), divergence * (np.inf if conserving else 1)
    if curled:
        rows, weights = vstack([rows, X.incidence(2).T.to_scipy()]), np.r_[weights, curl]
    rows = rows.astype(float).tocsr()
    theirs, expected = seconds(
        lambda: with_superlu(rows, x, fidelity, weights, on_nodes), 3 if on_nodes else 1
    )
    return race(
        work=f"`HodgeSolve`, {case}",
        on=inputs.label(name, X),
        ours=ours,
        peer="SciPy `splu` on the " + ("nodes" if on_nodes else "edges"),
        theirs=theirs,
        gap=difference(found, expected),
        tolerance=1e-7,
    )


def against_cvxpylayers(X, lower=None):
    import cvxpy as cp
    from cvxpylayers.torch import CvxpyLayer

    y, boundary = cp.Variable(X.shape[1]), X.incidence(1).to_scipy()
    roots, scaled, node_roots = (cp.Parameter(X.shape[k]) for k in (1, 1, 0))
    cost = cp.sum_squares(cp.multiply(roots, y) - scaled)
    cost += cp.sum_squares(cp.multiply(node_roots, boundary @ y))
    layer = CvxpyLayer(
        cp.Problem(cp.Minimize(cost), [] if lower is None else [y >= lower]),
        [roots, scaled, node_roots],
        [y],
    )

    def with_cvxpylayers(x, fidelity, divergence):
        return layer(fidelity.sqrt(), fidelity.sqrt() * x, divergence.sqrt())[0]

    steps = [draw[:3] for draw in draws(X, 4)]
    ours, found = stepped(
        lambda *d: backward(lambda x, *w: HodgeSolve()(x, X, *w, lower=lower), *d), steps
    )
    theirs, expected = stepped(lambda *draw: backward(with_cvxpylayers, *draw), steps)
    return race(
        work="`HodgeSolve`, divergence" + ("" if lower is None else ", never negative"),
        on=inputs.label("mesh", X),
        ours=ours,
        peer="cvxpylayers",
        theirs=theirs,
        # With bounds, cvxpylayers stops some 4% from the solution that Clarabel and we agree on.
        gap=difference(found, expected) if lower is None else difference(found[:1], expected[:1]),
        tolerance=1e-2 if lower is None else 5e-2,
    )


def rows():
    X = inputs.mesh(EDGES)
    yield compare("mesh", X, "divergence")
    yield compare("mesh", X, "divergence", on_nodes=True)
    yield compare("mesh", X, "divergence and curl")
    yield compare("mesh", X, "no divergence allowed", on_nodes=True)
    yield compare("hubs", inputs.hubs(EDGES // 5), "divergence", on_nodes=True)
    yield compare("roads", inputs.roads(), "divergence", on_nodes=True)
    yield against_cvxpylayers(inputs.mesh(FEW_EDGES))


def bounded():
    yield against_cvxpylayers(inputs.mesh(FEW_EDGES), lower=0.0)


def variances():
    for edges in (FEW_EDGES, 5_000, EDGES):
        X = inputs.mesh(edges)
        for case in ("divergence", "divergence and curl", "no divergence allowed"):
            yield from variances_on(X, case)


def variances_on(X, case):
    """Beside one solve with new weights and no backward pass, and beside a dense inverse."""

    def given(*draw):
        x, fidelity, divergence, curl = map(torch.from_numpy, draw)
        divergence = torch.inf if case == "no divergence allowed" else divergence
        return x, X, fidelity, divergence, curl if case == "divergence and curl" else 0.0

    steps, work, on = draws(X, 3), f"`HodgePosterior`'s variances, {case}", inputs.label("mesh", X)
    ours, found = stepped(lambda *draw: HodgePosterior()(*given(*draw)).variance, steps)
    solve, _ = stepped(lambda *draw: HodgeSolve()(*given(*draw)), steps)
    yield Row(
        work, on, duration(ours), f"one solve: {duration(solve)}", f"{ours / solve:.1f} solves"
    )
    if X.num_edges < 10_000 and case == "divergence":
        B, (_, fidelity, divergence, _) = X.incidence(1).to_scipy(), steps[-1]
        precision = torch.from_numpy(
            (B.T @ diags_array(divergence) @ B + diags_array(fidelity)).toarray()
        )
        theirs, dense = seconds(lambda: torch.cholesky_inverse(torch.linalg.cholesky(precision)))
        sides = {"ours": ours, "peer": "dense Cholesky", "theirs": theirs}
        yield race(
            work=work, on=on, **sides, gap=difference([found], [dense.diag()]), tolerance=1e-9
        )

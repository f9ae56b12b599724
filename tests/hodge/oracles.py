"""Small complexes, and the learning problem written out plainly for cvxpy and for brute force."""

import itertools
import math

import cvxpy as cp
import numpy as np
import torch

from torch_gtsp import CellComplex


def reference():
    return CellComplex.from_simplices([(0, 1, 2), (1, 3), (2, 3)])


def hollow():
    return CellComplex.from_simplices([(0, 1), (0, 2), (1, 2)])


def random_complex(seed, nodes=8, weighted=False, spread=2.0):
    """A random graph with some of its triangles filled, so that it has holes and faces."""
    random = np.random.default_rng(seed)
    edges = [e for e in itertools.combinations(range(nodes), 2) if random.random() < 4.4 / nodes]
    known = set(edges)
    triangles = [(a, b, c) for a, b in edges for c in range(nodes) if {(a, c), (b, c)} <= known]
    faces = [face for face in triangles if random.random() < 0.35]
    X = CellComplex.from_simplices([(0, 1, 2), *edges, *faces], nodes)
    for k, count in enumerate(X.shape if weighted else ()):
        X = X.with_weights(k, torch.tensor(spread ** random.uniform(-1, 1, count)))
    return X


def dense(X, k):
    return X.incidence(k).to_scipy().toarray()


def weights(X, k):
    return np.ones(X.num_cells(k)) if X.weights(k) is None else X.weights(k).detach().numpy()


def adjoint(X, k):
    return dense(X, k).T * weights(X, k - 1) ** 2 / weights(X, k)[:, None] ** 2


def neighbours(X, k, through="both"):
    """Each pair of k-cells that share a cell, with that cell's weight."""
    sides = {"faces": (dense(X, k), k - 1), "cofaces": (dense(X, k + 1).T, k + 1)}
    return [
        (i, j, weights(X, dimension)[shared])
        for name, (matrix, dimension) in sides.items()
        if through in (name, "both")
        for shared, row in enumerate(matrix)
        for i, j in itertools.combinations(np.flatnonzero(row), 2)
    ]


def norm(x, w, p, *, vectors=False, powered=False):
    """The weighted norm of a table, whose elements are its rows or its entries."""
    x = cp.multiply(w[:, None], x)
    sizes = cp.norm(x, 2, axis=1) if vectors else cp.vec(x, order="C")
    if powered and p < math.inf:
        return cp.sum(cp.abs(sizes) ** p)
    return cp.pnorm(sizes, p)


def optimum(
    z,
    X,
    k=1,
    *,
    p=2,
    fidelity=2.0,
    parts=(1.0, 0.0, 0.0),
    powered=False,
    root=None,
    basis=None,
    extra=None,
    at=None,
):
    """The minimum and the signal. ``parts`` weighs the harmonic part, the gradient and the curl.

    ``root`` makes rows the elements, with the norm ``|root @ row|``. ``at`` fixes the signal.
    """
    z = z.detach().numpy().reshape(len(z), -1)
    shape = len(z), z.shape[1] if basis is None else basis.shape[-1]
    x0, w = cp.Variable(shape), weights(X, k)
    gradient, curl = (
        matrix @ cp.Variable((matrix.shape[1], shape[1])) if matrix.size else np.zeros(shape)
        for matrix in (adjoint(X, k), dense(X, k + 1))
    )
    x = x0 + gradient + curl

    def size(table):
        white = table if root is None else table @ root.T
        return norm(white, w, p, vectors=root is not None, powered=powered)

    seen = ~np.isnan(z)
    if basis is None:
        misfit = size(cp.multiply(seen, x - np.nan_to_num(z)))
    else:
        samples = cp.vstack([basis[i] @ x[i] for i in range(len(z))])
        misfit = norm(cp.multiply(seen, samples - np.nan_to_num(z)), w, p, powered=powered)
    cost = fidelity * misfit + (extra(x) if extra else 0)
    cost += sum(a * size(part) for a, part in zip(parts, (x0, gradient, curl), strict=True) if a)
    constraints = [dense(X, k) @ x0 == 0] if k else []
    constraints += [] if at is None else [x == at.detach().numpy().reshape(shape)]
    problem = cp.Problem(cp.Minimize(cost), constraints)
    try:
        problem.solve(solver="CLARABEL")
    except cp.SolverError:  # potentials that are free up to a constant can make it stumble
        problem.solve(solver="SCS", eps=1e-8)
    return problem.value, torch.tensor(x.value)


def box(count, values):
    return np.array(list(itertools.product(values, repeat=count)), np.int64).reshape(-1, count)


def brute_force(z, X, *, p, fidelity, modulus=0, lee=False, parts=(1.0, 0.0, 0.0), extra=None):
    """The least cost over all small ``x0``, potentials and circulations on the edges of ``X``."""
    b1, b2, w, z = dense(X, 1), dense(X, 2), weights(X, 1), z.double().numpy()
    values = range(modulus) if modulus else range(-3, 4)

    def sizes(x):
        if modulus:
            x = x % modulus
            x = np.minimum(x, modulus - x) if lee else x != 0
        return abs(1.0 * x)

    def size(x):
        return np.linalg.norm(w * sizes(x), p, axis=-1)

    every = box(len(z), values)
    x0 = every[~sizes(every @ b1.T).any(1)][:, None, None]
    gradient = (box(len(b1) - 1, values if modulus else range(-6, 7)) @ b1[1:])[None, :, None]
    curl = box(b2.shape[1], values) @ b2.T if b2.size else np.zeros((1, len(z)), np.int64)
    x = x0 + gradient + curl
    cost = fidelity * size(np.nan_to_num(x - z)) + (extra(x, sizes) if extra else 0)
    cost += sum(a * size(part) for a, part in zip(parts, (x0, gradient, curl), strict=True))
    return cost.min()

import numpy as np
from scipy.sparse import csr_array, diags_array, hstack, linalg

from torch_gtsp.linalg.squares.normal import NormalEquations
from torch_gtsp.linalg.squares.steps import SaddlePoint, Weights


def test_an_unknown_that_every_row_shares_does_not_fill_the_pivoted_factor(monkeypatch):
    size, rng, factors, splu = 2000, np.random.default_rng(0), [], linalg.splu
    monkeypatch.setattr(linalg, "splu", lambda matrix: factors.append(splu(matrix)) or factors[-1])
    path = diags_array([1.0, -1.0], offsets=[0, 1], shape=(size, size + 1))
    matrix = csr_array(hstack([path, np.full((size, 1), 10.0)]))
    own, rows = rng.uniform(1, 2, size + 2), rng.uniform(1, 2, size)
    step = SaddlePoint(Weights(matrix, NormalEquations(matrix), own, rows)).pivoted()
    target = rng.normal(size=(size, 1))
    y, _ = step(np.zeros((size + 2, 1)), -target, np.zeros_like(target))
    slope = own[:, None] * y + matrix.T @ (rows[:, None] * (matrix @ y - target))
    assert np.abs(slope).max() < 1e-8
    assert factors[0].nnz < 30 * size

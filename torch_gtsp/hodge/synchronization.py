"""Angular synchronisation: the phases on the nodes that best explain their differences."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from torch_gtsp._dispatch.operators import operator
from torch_gtsp.hodge.decompose import hodge_decompose
from torch_gtsp.linalg.solve import factors_cheaply
from torch_gtsp.linalg.sparse import on_columns
from torch_gtsp.topology.complex import CellComplex
from torch_gtsp.topology.connectivity import components

_INVERSE_STEPS, _POWER_STEPS = 40, 300  # the second on expanders, which have no sparse factor
_ROUNDS = 20


def synchronized(x: Tensor, weight: Tensor, X: CellComplex, period: float) -> Tensor:
    """The eigenvector method (Singer 2011), for each column of differences ``[edges, columns]``.

    It is the phase of the connection Laplacian's lowest eigenvector in each component, and is exact
    where the differences are. An edge of ``weight`` zero is left out.
    """
    import numpy as np
    from scipy import sparse
    from scipy.sparse.linalg import splu

    B, labels = X.incidence(1).to_scipy(), components(X, 0).cpu().numpy()
    found = np.zeros((X.num_nodes, x.shape[1]))
    for column, (turns, w) in enumerate(
        zip(x.numpy(force=True).T, weight.numpy(force=True).T, strict=True)
    ):
        D = B.astype(complex)
        D.data *= np.where(B.data < 0, np.exp(turns[B.indices] * 1j * math.tau / period), 1)
        L = D.conj() @ sparse.diags_array(w) @ D.T
        degree, v = L.diagonal().real + 1e-12, np.ones(X.num_nodes, complex)
        factor = (
            splu((L + sparse.diags_array(1e-9 * degree)).tocsc())
            if factors_cheaply(abs(L))
            else None
        )
        for _ in range(_INVERSE_STEPS if factor else _POWER_STEPS):
            v = factor.solve(degree * v) if factor else v - L @ v / (2 * degree)
            v /= np.bincount(labels, abs(v))[labels] + 1e-300
        found[:, column] = np.angle(v) * period / math.tau
    return torch.from_numpy(found).to(x)


@operator("whole_turns", lambda x, *_: (x.shape, x.dtype), signals=1)
def whole_turns(x: Tensor, X: CellComplex, k: int, period: float) -> Tensor:
    """What to add to phases so that, as real numbers, their harmonic part is small.

    It is zero for the gradient of any phases on the nodes. In general the least is a closest vector
    problem, and this is a local minimum.
    """

    def turns(columns: Tensor) -> Tensor:
        guess = torch.zeros_like(columns)
        if k == 1:
            guess = X.incidence(1).T @ synchronized(columns, torch.ones_like(columns), X, period)
        added = period * ((guess - columns) / period).round()
        for _ in range(_ROUNDS):
            excess = (hodge_decompose(columns + added, X, k).harmonic / period).round()
            if not excess.any():
                break
            added -= period * excess
        return added

    return on_columns(turns, x.detach().double()).to(x.dtype)

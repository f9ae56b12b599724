"""The boundary, the coboundary and the norm of a signal in any group."""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torch_gtsp.groups import Group, as_group
from torch_gtsp.linalg.sparse import scale_rows
from torch_gtsp.topology.complex import CellComplex, as_complex
from torch_gtsp.topology.simplices import as_indices, edges_between


def checked_signal(
    x: Tensor, X: CellComplex | Tensor, k: int, group: Group | str | None, name: str = "x"
) -> tuple[Tensor, CellComplex, Group]:
    """The signal, its complex and its group, or an error that says how they don't fit.

    With no group, the dtype chooses among ``R``, ``C`` and ``Z``.
    """
    X = as_complex(X, x, k)
    X.check_signal(x, k, name)
    if group is None:
        group = "C" if x.is_complex() else "R" if x.is_floating_point() else "Z"
    group = as_group(group)
    if group.shape and x.dim() == 1:
        raise ValueError(
            f"A signal in {group} must be [..., cells, {group.shape[0]}], "
            f"but {name} has shape {list(x.shape)}."
        )
    return group.check(x, name), X, group


def boundary(
    x: Tensor, X: CellComplex | Tensor, k: int = 1, group: Group | str | None = None
) -> Tensor:
    """``B_k x``, a signal on (k-1)-cells. With no group, the dtype chooses ``R``, ``C`` or ``Z``.

    Examples:
        >>> path = CellComplex.from_simplices([(0, 1), (1, 2)])
        >>> boundary(torch.tensor([1, 1]), path, group="Z/3")
        tensor([2, 0, 1])
    """
    x, X, group = checked_signal(x, X, k, group)
    return group.combine(X.incidence(k), x)


def coboundary(
    x: Tensor, X: CellComplex | Tensor, k: int = 0, group: Group | str | None = None
) -> Tensor:
    """``B_{k+1}^T x``, a signal on (k+1)-cells. ``X.adjoint`` is its weighted form."""
    x, X, group = checked_signal(x, X, k, group)
    return group.combine(X.incidence(k + 1).T, x)


def norm(
    x: Tensor,
    X: CellComplex | Tensor,
    k: int = 1,
    group: Group | str | None = None,
    p: float = 2,
) -> Tensor:
    """The weighted p-norm ``(sum_i w_i^p |x_i|^p)^(1/p)`` of each signal in a batch.

    In a scalar group such as ``R``, every channel adds its own terms. In ``R^n`` or a function
    space, a cell's channels are one element. Integer signals give float64.

    Examples:
        >>> path = CellComplex.from_simplices([(0, 1), (1, 2)])
        >>> x = torch.tensor([[3.0, 4.0], [0.0, 1.0]])
        >>> norm(x, path, group="R", p=1), norm(x, path, group="R^2", p=1)
        (tensor(8.), tensor(6.))
    """
    x, X, group = checked_signal(x, X, k, group)
    check_exponent(p)
    sizes = group.norm(x)
    sizes = sizes if sizes.is_floating_point() else sizes.double()
    if group.shape or x.dim() == 1:
        sizes = sizes.unsqueeze(-1)
    terms = scale_rows(sizes, X.weights(k)).flatten(-2)
    if terms.shape[-1] == 0:
        return terms.sum(-1)
    scale = torch.ones_like(terms[..., :1])
    if p not in (1, math.inf):
        # Powers overflow long before the norm does. Scaling by a power of two adds no rounding.
        top = terms.detach().amax(-1, keepdim=True)
        near = torch.ldexp(scale, torch.frexp(top).exponent - 1) if p <= 8 else top
        scale = torch.where((top > 0) & top.isfinite(), near, scale)
    total: Tensor = torch.linalg.vector_norm(terms / scale, p, dim=-1) * scale[..., 0]
    return total


def check_exponent(p: float) -> None:
    """Raise unless ``p`` gives a norm."""
    if not p >= 1:
        raise ValueError(f"p must be at least 1, or infinity, but is {p}.")


def path_flow(path: Sequence[int] | Tensor, X: CellComplex | Tensor) -> Tensor:
    """The flow of a walk through these nodes: on each edge, the steps along it less those against.

    A step takes the first edge that runs its way, or else the first that runs against it. To stay
    at a node is no step. The result is ``[edges]``, in the default float type.

    Examples:
        >>> path_flow([2, 1, 0, 2], CellComplex.from_simplices([(0, 1, 2)]))
        tensor([-1.,  1., -1.])
    """
    X, nodes = as_complex(X), as_indices(path, "path")
    if nodes.dim() != 1:
        raise ValueError(f"path must list nodes, one after another, but is {list(nodes.shape)}.")
    nodes = nodes.to(X.device).unique_consecutive()
    edges, signs = edges_between(X.edge_index, X.num_nodes, nodes[:-1], nodes[1:], along=True)
    for at in (signs == 0).nonzero()[:1, 0].tolist():
        a, b = nodes[at : at + 2].tolist()
        raise ValueError(f"The path steps from node {a} to node {b}, but no edge joins them.")
    flow = torch.zeros(X.num_edges, device=X.device)
    return flow.index_add_(0, edges, signs.to(flow))

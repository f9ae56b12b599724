"""From tangent vectors on a mesh's nodes to a signal on its edges, and back."""

from __future__ import annotations

import torch
from torch import Tensor, nn

from torch_gtsp.linalg.sparse import reciprocal, scale_rows
from torch_gtsp.topology.complex import CellComplex, as_complex
from torch_gtsp.topology.mesh import check_positions


class Flat(nn.Module):
    """The integral of a vector field along each edge, over the edge's squared weight.

    On ``topology.mesh_complex`` that is the flux which the layers and ``hodge_decompose`` take.
    The field is linear between its nodes. Gradients reach the vectors and ``pos``.

    Examples:
        >>> pos = torch.tensor([[0.0, 0], [2, 0], [0, 1]])
        >>> Flat()(torch.ones(3, 2), CellComplex.from_simplices([(0, 1, 2)]), pos)
        tensor([ 2.,  1., -1.])
    """

    def forward(self, vectors: Tensor, X: CellComplex | Tensor, pos: Tensor) -> Tensor:
        """Map ``[nodes, 3]`` to ``[edges]``, or ``[..., nodes, 3]`` to ``[..., edges, 1]``."""
        X = as_complex(X, pos, 0)
        check_positions(pos, X)
        X.check_signal(vectors, 0, "vectors")
        if vectors.shape[-2:] != pos.shape or not vectors.is_floating_point():
            raise ValueError(
                f"vectors must be floats that end in {list(pos.shape)}, as pos does, but are "
                f"{vectors.dtype} of shape {list(vectors.shape)}."
            )
        middle = X.incidence(1).abs().T.multiply(vectors) / 2
        form = (middle * _sides(X, pos, vectors)).sum(-1, keepdim=True)
        x = scale_rows(form, reciprocal(X.metric(1, form.dtype)))
        return x.squeeze(1) if vectors.dim() == 2 else x


class Sharp(nn.Module):
    """For each node, the tangent vector whose ``Flat`` is nearest to the signal on its edges.

    In space, the tangent plane is the one that the node's edges lie closest to, so the faces need
    no common winding. Gradients reach the signal and ``pos``.

    Examples:
        >>> pos = torch.tensor([[0.0, 0], [2, 0], [0, 1]])
        >>> X = CellComplex.from_simplices([(0, 1, 2)])
        >>> Sharp()(torch.tensor([2.0, 1, -1]), X, pos)[0].round()
        tensor([1., 1.])
    """

    def forward(self, x: Tensor, X: CellComplex | Tensor, pos: Tensor) -> Tensor:
        """Map ``[edges]`` to ``[nodes, 3]``, or ``[..., edges, 1]`` to ``[..., nodes, 3]``."""
        X = as_complex(X, pos, 0)
        check_positions(pos, X)
        X.check_signal(x, 1)
        x = x.unsqueeze(1) if x.dim() == 1 else x
        if x.shape[-1] != 1 or not x.is_floating_point():
            raise ValueError(
                f"x must be one channel of floats, but is {x.dtype} of shape {list(x.shape)}. "
                "For several fields, put them in front: x.mT.unsqueeze(-1)."
            )
        wide = x.to(torch.promote_types(x.dtype, torch.float32))
        sides, ends = _sides(X, pos, wide), X.incidence(1).abs()

        def moments(v: Tensor, weights: Tensor | None) -> Tensor:
            products = scale_rows((v[:, :, None] * v[:, None, :]).flatten(1), weights)
            return torch.unflatten(ends.multiply(products), 1, (v.shape[1], v.shape[1]))

        gram = moments(sides, reciprocal(X.metric(1, wide.dtype)))
        identity = torch.eye(pos.shape[1], dtype=wide.dtype, device=pos.device)
        size, tangent = _trace(gram), identity
        if pos.shape[1] == 3:
            tangent = identity - _normal(moments(nn.functional.normalize(sides), None))
        system = tangent @ (gram / size) @ tangent + (identity - tangent)
        ridge = torch.finfo(wide.dtype).eps * identity  # for a node with no two edges apart
        inverse = torch.linalg.inv_ex(system + ridge).inverse @ tangent / size
        vectors: Tensor = (inverse * ends.multiply(wide * sides).unsqueeze(-2)).sum(-1)
        return vectors.to(x.dtype)


def _sides(X: CellComplex, pos: Tensor, like: Tensor) -> Tensor:
    return X.incidence(1).T.multiply(pos if pos.is_floating_point() else pos.float()).to(like.dtype)


def _trace(matrices: Tensor) -> Tensor:
    trace = matrices.diagonal(dim1=1, dim2=2).sum(1)[:, None, None]
    return trace.where(trace > 0, 1)


def _normal(moments: Tensor) -> Tensor:
    """The projector onto each matrix's least eigenvector, which is its adjugate's greatest.

    Squaring finds it, where ``eigh`` would have no gradient at a node whose edges are symmetric.
    """
    normal: Tensor = torch.linalg.cross(moments.roll(-1, 1), moments.roll(-2, 1))
    for _ in range(4):
        normal = normal / _trace(normal)
        normal = normal @ normal
    return normal / _trace(normal)

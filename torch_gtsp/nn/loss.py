"""The learning problem's objective as a loss."""

from __future__ import annotations

from typing import Literal

import torch
from torch import Tensor

from torch_gtsp._dispatch.operators import checked
from torch_gtsp._dispatch.tracing import is_hidden
from torch_gtsp.groups import Group, Phases, as_group
from torch_gtsp.hodge.objective import check_vector_space
from torch_gtsp.hodge.observed import observe
from torch_gtsp.hodge.problem import Costs, cost_at
from torch_gtsp.hodge.regularizers import RegularizerLike, as_regularizer
from torch_gtsp.linalg.sparse import real_dtype
from torch_gtsp.topology.complex import CellComplex, as_complex
from torch_gtsp.topology.signals import checked_signal


class HodgeLearningLoss(torch.nn.Module):
    """The objective of ``torch_gtsp.hodge_learn`` at a prediction, with the best ``x0``.

    ``|x0|_p + fidelity * |P(prediction) - target|_p + regularizer(prediction)``

    For ``p = 2``, ``x0`` is the prediction's harmonic part. For other ``p`` on a complex with
    faces, each call solves a convex problem for it. Each signal of the leading axes, and each
    graph of a batch, has norms of its own. The other arguments are those of ``hodge_learn``.

    Args:
        group: A vector space, or phases. By default ``R`` or ``C``, as the prediction's type says.
            Over phases, whole turns change nothing, and ``x0`` is a local best: its norm is an
            upper bound, and is zero for a gradient.
        reduction: How the losses of the signals and the graphs become one.

    Examples:
        >>> hollow = CellComplex.from_simplices([(0, 1), (0, 2), (1, 2)])
        >>> gradient = torch.tensor([1.0, 3.0, 2.0])
        >>> HodgeLearningLoss()(gradient, torch.tensor([1.0, torch.nan, 5.0]), hollow)
        tensor(6.)
    """

    def __init__(
        self,
        k: int = 1,
        p: float = 2,
        fidelity: Tensor | float = 2.0,
        regularizer: RegularizerLike | None = None,
        *,
        group: Group | str | None = None,
        harmonic_weight: Tensor | float = 1.0,
        gradient_weight: Tensor | float = 0.0,
        curl_weight: Tensor | float = 0.0,
        powered: bool = False,
        reduction: Literal["mean", "sum", "none"] = "mean",
    ) -> None:
        super().__init__()
        if reduction not in ("mean", "sum", "none"):
            raise ValueError(f"reduction must be 'mean', 'sum' or 'none', but is {reduction!r}.")
        self.k, self.p, self.powered, self.reduction = k, p, powered, reduction
        self.fidelity, self.harmonic_weight = fidelity, harmonic_weight
        self.gradient_weight, self.curl_weight = gradient_weight, curl_weight
        self.regularizer = None if regularizer is None else as_regularizer(regularizer)
        self.group = None if group is None else as_group(group)
        if self.group is not None and not isinstance(self.group, Phases):
            check_vector_space(self.group, "HodgeLearningLoss", also="R/Z, ")
            self.group.norm(self.group.zero(1))  # a function space sets up now, and not in a graph
        self._costs()

    def _costs(self) -> Costs:
        if not is_hidden(self.fidelity) and self.fidelity == torch.inf:
            raise ValueError("fidelity must be finite in a loss, but is infinite.")
        weights = self.harmonic_weight, self.gradient_weight, self.curl_weight
        return Costs(self.p, self.fidelity, self.regularizer, *weights, self.powered)

    def forward(
        self,
        prediction: Tensor,
        target: Tensor,
        X: CellComplex | Tensor,
        mask: Tensor | None = None,
        *,
        times: Tensor | None = None,
        edge_weight: Tensor | None = None,
    ) -> Tensor:
        """The loss.

        Args:
            prediction: A whole signal, ``[cells]`` or ``[..., cells, channels]``.
            target: What was observed, in the same shape unless ``times`` is given. NaN is a gap.
            X: The complex, or a bare ``edge_index``.
            mask: True where ``target`` was observed: for each entry, or for each cell.
            times: In a function space, when the channels of ``target`` were sampled.
            edge_weight: Weighs the edges, as ``X.with_weights(1, edge_weight)`` does.
        """
        X = as_complex(X, prediction, self.k, edge_weight=edge_weight)
        x, X, group = checked_signal(prediction, X, self.k, self.group, "prediction")
        if group.dtype == torch.int64:
            raise TypeError(f"prediction must be real or complex, but is {prediction.dtype}.")
        x = checked(
            x, ~x.isfinite(), "prediction holds NaN or infinity. Only target may have gaps."
        )
        X.check_signal(target, self.k, "target")
        cut = None if times is None else -1
        if target.shape[:cut] != x.shape[:cut]:
            raise ValueError(
                f"target must have the prediction's shape, {list(x.shape)}, "
                f"but has {list(target.shape)}."
            )
        if not (target.is_floating_point() or target.is_complex()):
            target = target.double()
        # Half precision would round the norms away, so autocast's predictions are widened.
        dtype = torch.promote_types(real_dtype(x), torch.float32)
        with torch.autocast(x.device.type, enabled=False):
            observed, layout = observe(
                target, X, self.k, group, mask, times, name="target", dtype=dtype
            )
            losses = cost_at(layout.table(x), X, self.k, layout, observed, self._costs())
        if self.reduction == "none":
            return losses.squeeze(-1) if X.batch(self.k) is None else losses
        return losses.mean() if self.reduction == "mean" else losses.sum()

    def extra_repr(self) -> str:
        fidelity = float(torch.as_tensor(self.fidelity).detach())
        return f"k={self.k}, p={self.p}, fidelity={fidelity:g}"

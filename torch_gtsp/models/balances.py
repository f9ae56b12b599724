"""Nodes at which the flows balance: finding them, and making a filled table keep them."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from torch import Tensor

from torch_gtsp.data.estimate import Estimate
from torch_gtsp.data.flows import Flows
from torch_gtsp.nn import HodgePosterior, HodgeSolve
from torch_gtsp.topology import CellComplex

_LOOSEST = 0.1  # the imbalance, as a share of the flow through a node, beyond which it is a source
_FEWEST = 8  # steps at which a node has all its readings. A static table needs half as many nodes.
_BLOCKS = 4  # of steps, over each of which noise averages out, and a demand does not
# A node's lasting imbalance may be so many times the lower quartile of all, which covers 99% of
# normal ones, or so many times what its noise explains.
_QUARTILES, _STANDARD_ERRORS = 8, 2.5
_SAMPLED_STEPS, _ROUNDS = 250, 16  # for learning the meters' precisions
_PRIOR_STEPS = 2  # the weight of the guess that all meters err by the same share of their flow
_TOLERANCE = 2.5  # times the readings' imbalance, beyond which a fill is corrected
_UNKNOWN = 100  # times the usual flow: the deviation of an edge with no reading
_CELLS_AT_ONCE = 100_000


@dataclass(frozen=True)
class Balances:
    """The nodes of a network at which inflow equals outflow.

    Attributes:
        X: The network.
        imbalance: For each node, the root mean square by which it may miss, or infinity.
    """

    X: CellComplex
    imbalance: Tensor

    @property
    def nodes(self) -> Tensor:
        """True for each node that balances."""
        return self.imbalance.isfinite()

    def adjusted(
        self,
        values: Tensor,
        deviation: Tensor,
        lower: Tensor,
        upper: Tensor,
        source: Tensor | None = None,
    ) -> Tensor:
        """The table ``[steps, edges]`` within these bounds that is nearest to balancing.

        Each value moves in proportion to the square of its ``deviation``. One with none stays, and
        NaN is free. A ``source``, ``[steps, nodes]``, is the imbalance to leave.
        """
        found = []
        source = values.new_zeros(len(values), self.X.num_nodes) if source is None else source
        for x, *parts in _in_parts(values, deviation, lower, upper):
            left, source = source[: len(x), :, None], source[len(x) :]
            given = x, self.X, parts[0] ** -2, self.imbalance**-2, 0.0, left
            found.append(HodgeSolve()(*given, lower=parts[1], upper=parts[2]))
        return torch.cat(found)[..., 0]

    def kept(self, flows: Flows, estimate: Estimate, lower: Tensor, upper: Tensor) -> Estimate:
        """``estimate``, with gaps moved where it balances less closely than the readings do.

        Each edge stays within ``lower`` and ``upper``.
        """
        if not self.nodes.any():
            return estimate
        readings, values = (
            flows.matrix(),
            flows.with_values(estimate.with_readings(flows).mean).matrix(),
        )
        known, B, size = readings.isfinite().any(0), self.X.incidence(1), values.abs().nanmean()
        residual = (B @ values.T).T
        allowed = _TOLERANCE * self.imbalance
        steps = (
            (residual.abs() > allowed)
            & self.nodes
            & ((B.abs() @ readings.isnan().double().T).T > 0)
        ).any(1)
        if not steps.any():
            return estimate
        spread = (
            (values - values.nanmean(0)).square().nanmean(0).sqrt().where(known, _UNKNOWN * size)
        )
        deviation = spread.nan_to_num().clamp_min(1e-6 * size) * readings[steps].isnan()
        bounds = (
            lower.minimum(values[steps].nan_to_num()),
            upper.maximum(values[steps].nan_to_num()),
        )
        source = residual[steps].nan_to_num().clamp(-allowed, allowed)
        strict = replace(self, imbalance=self.imbalance.clamp_min(1e-6 * size))
        change = torch.zeros_like(values)
        change[steps] = strict.adjusted(values[steps], deviation, *bounds, source) - values[steps]
        shift = flows.pick(change) * ~flows.observed
        mean = estimate.mean + shift
        if estimate.lower is None or estimate.upper is None:
            return replace(estimate, mean=mean)
        return Estimate(
            mean, estimate.std, estimate.lower.minimum(mean), estimate.upper.maximum(mean)
        )

    def deviations(self, values: Tensor, deviation: Tensor) -> Tensor:
        """What is left of each ``deviation`` once the balances are known."""
        each = _in_parts(values, deviation)
        found = [HodgePosterior()(x, self.X, d**-2, self.imbalance**-2).stddev for x, d in each]
        return torch.cat(found)[..., 0]

    def determined(self, known: Tensor) -> Tensor:
        """True for each edge whose flow follows from those that are ``known``, or is one."""
        held = torch.where(self.nodes, 1.0, 0.0)
        q = HodgePosterior()(torch.zeros(len(known)).double(), self.X, known.double(), held)
        finite: Tensor = q.variance.isfinite()
        return finite

    def meter_deviations(self, readings: Tensor) -> Tensor:
        """Each meter's standard deviation, by restricted maximum likelihood on ``[steps, edges]``.

        Balances can't tell apart two meters that meet at only one such node. Those keep the ratio
        of the sizes of their flows.
        """
        size = readings.abs().nanmean(0).nan_to_num()
        size = size.clamp_min(1e-9 * (float(size.max()) or 1))
        readings, deviation = readings[:: 1 + len(readings) // _SAMPLED_STEPS], size
        free = torch.full((), torch.inf, dtype=size.dtype)
        for turn in range(_ROUNDS):
            squares = (
                (self.adjusted(readings, deviation, -free, free) - readings).square().nansum(0)
            )
            shares = 1 - (self.deviations(readings, deviation) / deviation).square()
            freedom = shares.where(readings.isfinite(), 0).sum(0).clamp_min(0)
            tested = freedom > 1e-6 * len(readings)
            usual = (squares / size.square() / freedom)[tested].nanmedian().nan_to_num(1.0)
            prior = usual.clamp_min(1e-18) * size.square()
            own = (squares + _PRIOR_STEPS * prior) / (freedom + _PRIOR_STEPS)
            deviation = (own if turn else prior).sqrt()
        return deviation


def find_balances(flows: Flows, *, biased_meters: bool = False) -> Balances:
    """The nodes whose readings nearly balance, each as closely as its readings do.

    A node counts if its lasting imbalance is no more than noise explains, or about as small as at
    the other nodes that come close. Nodes that an edge with no reading joins are judged together.

    Args:
        flows: The readings.
        biased_meters: Count two adjacent nodes too if one factor on the meter between mends both.

    Examples:
        >>> mill, farm = torch.rand(2, 20) + 1
        >>> table = torch.stack([mill + farm, mill, farm], 1)
        >>> find_balances(Flows.from_matrix(table, [[0, 1, 1], [1, 2, 3]])).nodes.tolist()
        [False, True, False, False]
    """
    X, ends, x = flows.to_graph(), flows.edge_index.numpy(), flows.matrix().detach().numpy().T
    unit = float(np.nanmax(np.abs(x), initial=0)) or 1.0
    x, empty = x / unit, ends[:, np.isnan(x).all(1)]
    joined = sparse.coo_array((np.ones(empty.shape[1]), empty), (X.num_nodes,) * 2)
    groups, group = connected_components(joined, directed=False)
    ends, crossing = group[ends], np.flatnonzero(group[ends[0]] != group[ends[1]])
    places = ends[:, crossing].ravel(), np.tile(crossing, 2)
    B = sparse.csr_array((np.repeat([-1.0, 1.0], len(crossing)), places), (groups, len(x)))
    residual = torch.from_numpy(B @ x)
    through = torch.from_numpy(abs(B) @ np.abs(x)).nanmean(1) / 2
    miss, bias, error = _sizes(residual)
    enough = residual.isfinite().sum(1) >= (1 if flows.time is None else _FEWEST)
    near = enough & (miss < _LOOSEST * through)
    usual = (bias / through).where(near, torch.nan).nanquantile(0.25)
    allowed = (_QUARTILES * usual + 1e-9) * through
    holds = near & (bias <= allowed.fmax(_STANDARD_ERRORS * error))
    if flows.time is None:  # with one reading each, some nodes are close by chance
        common = (usual < 1e-3) | (2 * near.sum() > enough.sum())
        holds, miss = holds & common & (2 * holds.sum() >= _FEWEST), miss.fmax(3 * usual * through)
    elif biased_meters:
        # The bias shows at the two ends of its edge with opposite signs, as a demand would not.
        pairs, meter = torch.from_numpy(ends[:, crossing]), torch.from_numpy(x[crossing])
        sides = residual[pairs] * torch.tensor([-1, 1]).view(2, 1, 1)
        gain = (sides * meter).nansum((0, 2)) / (meter.square() + 0 * sides).nansum((0, 2))
        left, bias, error = _sizes(sides - gain[:, None] * meter)
        mended = bias <= allowed[pairs].fmax(_STANDARD_ERRORS * error)
        mended &= (left < _LOOSEST * through[pairs]) & enough[pairs] & ~holds[pairs]
        holds[pairs[:, mended.all(0) & (gain.abs() < 0.5)]] = True
    miss = unit * miss.maximum(1e-9 * through).where(holds, torch.inf)
    return Balances(X, (miss / torch.from_numpy(np.bincount(group)).sqrt())[group])


def _sizes(residual: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The root mean square along the last axis; that of some long means; and noise's part in it."""
    blocks = residual.tensor_split(min(_BLOCKS, residual.shape[-1]), -1)
    bias = torch.stack([block.nanmean(-1) for block in blocks]).square().nanmean(0)
    noise = residual.diff().square().nanmean(-1) / 2 * len(blocks) / residual.isfinite().sum(-1)
    return residual.square().nanmean(-1).sqrt(), bias.sqrt(), noise.sqrt()


def _in_parts(values: Tensor, *others: Tensor) -> zip[tuple[Tensor, ...]]:
    """Some steps at a time of tensors that broadcast to ``values``, as signals."""
    steps = max(_CELLS_AT_ONCE // values.shape[1], 1)
    return zip(
        *(t.expand_as(values)[..., None].split(steps) for t in (values, *others)), strict=True
    )

"""Lift, CellConv, Readout and Coarsen."""

import pytest
import torch
from torch.nn.functional import silu
from torch.testing import assert_close
from torch_geometric.data import Batch

from torch_gtsp import CellComplex, nn, topology
from torch_gtsp.models import CellNetwork
from torch_gtsp.pyg import ComplexData
from torch_gtsp.testing import _relisted

both = pytest.mark.parametrize("signed", [False, True])
HOUSE = topology.ring_complex(torch.tensor([[0, 1, 2, 3, 2, 3], [1, 2, 3, 0, 4, 4]]))
PATH = CellComplex.from_simplices([(0, 1), (1, 2)])
POINTS = CellComplex.from_edge_index(torch.zeros(2, 0, dtype=torch.long), 2)


def signals(X, *leading):
    return [torch.randn(*leading, X.num_cells(k), 3, dtype=torch.float64) for k in range(3)]


@both
def test_the_convolution_is_its_formula(awkward, signed):
    layer, xs = nn.CellConv(3, 4, signed=signed).double(), signals(awkward, 2)
    B = [awkward.incidence(k).to_torch(torch.float64).to_dense() for k in range(3)]
    B, p = B if signed else [b.abs() for b in B], dict(layer.named_parameters())
    zs = [x @ p[f"weight_{k}"].T + p.get(f"bias_{k}", 0) for k, x in enumerate(xs)]
    for k in (1, 2):
        zs[k] = zs[k] + B[k].T @ xs[k - 1] @ p[f"boundary_weight_{k}"].T
    sent = torch.tanh if signed else silu
    assert_close(
        layer(xs, awkward), [zs[0] + B[1] @ sent(zs[1]), zs[1] + B[2] @ sent(zs[2]), zs[2]]
    )


@both
@pytest.mark.parametrize("attention", [False, True])
def test_order_and_orientation_change_nothing(signed, attention):
    layer, xs = nn.CellConv(3, (4, 5, 4), 2, signed, attention).double(), signals(HOUSE)
    relisted = [_relisted(HOUSE, k, True, torch.Generator().manual_seed(1)) for k in range(3)]
    Y, changes = relisted[0][0], [change if signed else change.abs() for _, change in relisted]
    ys, moved = layer(xs, HOUSE), layer([c @ x for c, x in zip(changes, xs, strict=True)], Y)
    assert_close(moved, [c @ y for c, y in zip(changes, ys, strict=True)])
    for reduce in ("sum", "mean", "max"):
        assert_close(nn.Readout(reduce, signed)(moved, Y), nn.Readout(reduce, signed)(ys, HOUSE))
    lift = nn.Lift(signed=signed)
    assert_close(lift(xs[0], Y), [c @ y for c, y in zip(changes, lift(xs[0], HOUSE), strict=True)])


@both
@pytest.mark.parametrize("reduce", ["sum", "mean", "max"])
def test_a_batch_equals_its_members_though_some_lack_a_rank(signed, reduce):
    layer, readout = nn.CellConv(-1, 4, 2, signed, reduce == "mean"), nn.Readout(reduce, signed)
    data = [ComplexData(complex=X, x=torch.randn(X.num_nodes, 3)) for X in (PATH, HOUSE, POINTS)]

    def run(given):
        return readout(
            layer(nn.Lift(reduce=reduce)(given.x, given.complex), given.complex), given.complex
        )

    assert_close(run(Batch.from_data_list(data)), torch.cat([run(member) for member in data]))


def test_attention_weights_add_up_to_one_for_each_receiver():
    layer = nn.CellConv(3, 4, attention=True)
    _, found = layer(signals(HOUSE), HOUSE, return_attention_weights=True)
    assert set(found) == {(0, 1), (1, 0), (1, 2), (2, 1)}
    for (_, k), (index, weights) in found.items():
        assert_close(index[1].bincount(weights), weights.new_ones(HOUSE.shape[k]))


def test_a_signed_readout_tells_a_flow_from_its_reverse():
    flow, readout = topology.path_flow([0, 1, 2], HOUSE), nn.Readout(signed=True)
    forth, back = (readout([torch.zeros(5), sign * flow], HOUSE) for sign in (1, -1))
    assert (forth - back).abs().max() > 0.05


def test_coarsening_is_a_chain_map(awkward):
    cluster = torch.randint(3, (awkward.num_nodes,))
    x = torch.randint(-9, 9, (2, awkward.num_edges, 3))
    y, Y = nn.Coarsen()(x, awkward, cluster)
    summed = (
        torch.zeros(2, Y.num_nodes, 3).long().index_add(1, cluster, nn.Divergence()(x, awkward))
    )
    assert_close(nn.Divergence()(y, Y), summed)
    assert_close(nn.Coarsen(0)(nn.Divergence()(x, awkward), awkward, cluster)[0], summed)


def test_a_coarse_batch_is_a_batch_and_no_cluster_spans_two_graphs():
    X = Batch.from_data_list([ComplexData(complex=PATH)] * 2).complex
    y, Y = nn.Coarsen()(torch.tensor([1.0, 2, 3, 4]), X, torch.tensor([0, 0, 1, 3, 2, 2]))
    assert nn.Readout()([None, y], Y).tolist() == [[2], [-3]]
    with pytest.raises(ValueError, match="Cluster 1 has nodes of several graphs"):
        nn.Coarsen()(y.repeat(2), X, torch.tensor([0, 0, 1, 1, 2, 2]))


@pytest.mark.parametrize("members", [[PATH, POINTS], [HOUSE, PATH], [HOUSE]])
def test_a_network_trains_on_a_rank_with_one_cell_or_none(members):
    model = CellNetwork(3)
    model(Batch.from_data_list([ComplexData(complex=X) for X in members])).sum().backward()
    assert all(state.isfinite().all() for state in model.state_dict().values())
    assert all(p.grad.isfinite().all() for p in model.parameters())


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: nn.CellConv(3, 4)(torch.ones(5, 3), HOUSE), "Lift makes that list"),
        (lambda: nn.CellConv(3, 4)(signals(HOUSE)[:2], HOUSE), "xs has 2 ranks"),
        (lambda: nn.CellConv(2, 4)(signals(HOUSE), HOUSE), "xs.0. has 3 channels"),
        (
            lambda: nn.CellConv(3, 4)(signals(HOUSE)[::-1], HOUSE),
            "has 2 rows, but the complex has 5",
        ),
        (lambda: nn.Readout("median"), "reduce must be"),
        (lambda: topology.path_flow([0, 2], HOUSE), "from node 0 to node 2, but no edge"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()

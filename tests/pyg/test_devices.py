"""With no GPU to hand, these watch for what would stall one, or fail on one that lacks float64."""

import pytest
import torch
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves
from torch_geometric.data import Batch

from torch_gtsp import CellComplex, nn
from torch_gtsp.pyg import CellLoader, ComplexData
from torch_gtsp.topology import delaunay_complex

# These report values or sizes to the host, which must then wait for the device.
WAITING = "_local_scalar_dense", "equal", "nonzero", "bincount", "_unique2", "masked_select"
LAYERS = {
    "polynomial": lambda: nn.LaplacianPolynomial(3, 3, 3),
    "chebyshev": lambda: nn.LaplacianPolynomial(3, 8, 3, basis="chebyshev", bias=True),
    "separate": lambda: nn.LaplacianPolynomial(3, 1, 2, separate=True),
    "unsigned": lambda: nn.LaplacianPolynomial(3, 3, 2, signed=False),
    "on nodes": lambda: nn.LaplacianPolynomial(3, 3, 2, k=0),
    "on faces": lambda: nn.LaplacianPolynomial(3, 3, 2, k=2),
    "gradient": nn.Gradient,
    "divergence": nn.Divergence,
    "curl": nn.Curl,
    "curl adjoint": nn.CurlAdjoint,
}


class Watch(TorchDispatchMode):
    def __init__(self, monkeypatch):
        super().__init__()
        self.faults = []
        for name in ("numpy", "tolist", "cpu"):
            monkeypatch.setattr(torch.Tensor, name, self.watched(name))

    def watched(self, name):
        method = getattr(torch.Tensor, name)
        return lambda *args, **options: self.faults.append(name) or method(*args, **options)

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        result, name = operator(*args, **(kwargs or {})), operator.overloadpacket.__name__
        wide = any(getattr(leaf, "dtype", None) == torch.float64 for leaf in tree_leaves(result))
        unsized = name == "repeat_interleave" and not (kwargs or {}).get("output_size")
        if wide or unsized or name in WAITING:
            self.faults.append(name)
        return result


@pytest.fixture(scope="module")
def members():
    points = torch.rand(2, 9, 2, generator=torch.Generator().manual_seed(0))
    return [delaunay_complex(cloud) for cloud in points]


def weighted(X, learned):
    return X.with_weights(1, (0.5 + torch.rand(X.shape[1])).requires_grad_(learned))


def batch_of(members):
    return Batch.from_data_list([ComplexData(complex=X) for X in members])


def flipped(members):
    batch = batch_of(members)
    batch.edge_index[:, ::2] = batch.edge_index[:, ::2].flip(0)
    return batch.complex


LOOP = CellComplex.from_edge_index(torch.tensor([[0, 1, 1], [1, 2, 1]]))
SOURCES = {
    "a batch": lambda members: batch_of(members).complex,
    "one graph": lambda members: ComplexData(complex=members[0]).complex,
    "flipped edges": flipped,
    "a loop": lambda members: batch_of([*members, LOOP]).complex,
    "weights": lambda members: batch_of([weighted(X, False) for X in members]).complex,
    "learned weights": lambda members: weighted(batch_of(members).complex, True),
    "a loader": lambda members: next(iter(CellLoader(members[0], hops=2))).complex,
}


@pytest.mark.parametrize("source", SOURCES)
@pytest.mark.parametrize("name", LAYERS)
def test_a_first_pass_keeps_to_the_device_and_to_float32(members, name, source, monkeypatch):
    layer, X = LAYERS[name](), SOURCES[source](members)
    x = torch.randn(X.shape[getattr(layer, "k", getattr(layer, "_k", None))], 3, requires_grad=True)
    with Watch(monkeypatch) as watch:
        y = layer(x, X)
        y.sum().backward()
    assert watch.faults == []
    if source != "a loader":
        bare = CellComplex.from_boundaries([X.boundary(1), X.boundary(2)])
        assert_close(y, layer(x, bare, edge_weight=X.weights(1)))


def test_reading_a_batchs_complex_waits_only_twice(members, monkeypatch):
    batch = batch_of(members)
    with Watch(monkeypatch) as watch:
        _ = batch.complex
    assert watch.faults == ["tolist", "equal"]


@pytest.mark.parametrize("name", [*LAYERS, "copy", "whitney"])
def test_any_complex_is_set_up_only_once(members, name, monkeypatch):
    layer = LAYERS[name]() if name in LAYERS else nn.Subdivision(interpolation=name)
    k = getattr(layer, "k", getattr(layer, "_k", None))
    x = torch.randn(members[0].shape[k], 3, requires_grad=True)
    tree_leaves(layer(x, members[0]))[0].sum().backward()
    with Watch(monkeypatch) as watch:
        tree_leaves(layer(x, members[0]))[0].sum().backward()
    assert watch.faults == []


@pytest.mark.parametrize("source", ["weights", "learned weights", "a loader"])
def test_a_device_that_holds_no_values_can_run_a_filter(members, source):
    X = SOURCES[source](members)
    layer = nn.LaplacianPolynomial(3, 3, 2, normalize=source == "a loader", device="meta")
    parts = [X.incidence(k).to("meta") for k in (1, 2)]
    weights = {1: torch.empty(X.shape[1], device="meta", requires_grad=source != "weights")}
    Y = X.to("meta") if source == "a loader" else CellComplex(X.shape[0], parts, weights=weights)
    x = torch.empty(X.shape[1], 3, device="meta", requires_grad=True)
    layer(x, Y).sum().backward()
    assert (x.grad.device.type, x.grad.shape) == ("meta", x.shape)


@pytest.mark.parametrize("signed", [False, True])
def test_a_whole_network_keeps_to_the_device(members, signed, monkeypatch):
    X, layer = (
        batch_of([*members, LOOP]).complex,
        nn.CellConv(3, 4, signed=signed, attention=signed),
    )
    x = torch.randn(X.num_nodes, 3, requires_grad=True)
    with Watch(monkeypatch) as watch:
        nn.Readout("mean", signed)(layer(nn.Lift(reduce="max")(x, X), X), X).sum().backward()
    assert watch.faults == []

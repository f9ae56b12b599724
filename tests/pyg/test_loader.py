import io

import pytest
import torch
from torch.testing import assert_close
from torch.utils.data import DistributedSampler

from torch_gtsp import CellComplex, nn
from torch_gtsp.pyg import CellLoader
from torch_gtsp.topology import delaunay_complex

LOOPS = torch.tensor([[0, 1, 0, 2, 2, 1, 3, 4, 5, 6, 6], [1, 0, 1, 2, 0, 2, 2, 3, 4, 5, 6]])
SHAPES = {
    "mesh": lambda: delaunay_complex(torch.rand(14, 2)),
    "solid": lambda: CellComplex.from_simplices([(0, 1, 2, 3), (2, 3, 4), (4, 5, 6), (7, 8), (9,)]),
    "multigraph": lambda: CellComplex.from_edge_index(LOOPS, fill_triangles=True),
}


def path(edges):
    return CellComplex.from_simplices([(i, i + 1) for i in range(edges)])


def seeds_of(loader):
    return [cell for batch in loader for cell in batch.cells[: batch.batch_size].tolist()]


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("k", [0, 1, 2])
@pytest.mark.parametrize("weighted", [True, False])
def test_the_seeds_get_what_they_get_on_the_whole_complex(shape, k, weighted):
    X = SHAPES[shape]()
    for j, count in enumerate(X.shape if weighted else ()):
        X = X.with_weights(j, 0.5 + torch.rand(count).double())
    first = nn.LaplacianPolynomial(2, 2, 1, k, basis="chebyshev", separate=True).double()
    second = nn.LaplacianPolynomial(2, 2, 1, k, signed=False).double()

    def model(x, X):
        return second(first(x, X).tanh(), X)

    x = torch.randn(X.shape[k], 2).double()
    whole = model(x, X)
    for batch in CellLoader(X, k, hops=2, batch_size=4, shuffle=True):
        seeds = batch.cells[: batch.batch_size]
        assert_close(model(x[batch.cells], batch.complex)[: batch.batch_size], whole[seeds])
        assert_close(batch.indices[0][batch.complex.edge_index], X.edge_index[:, batch.indices[1]])


@pytest.mark.parametrize("hops", [0, 1, 3])
def test_a_batch_holds_no_more_than_its_hops_reach(hops):
    (batch,) = CellLoader(path(20), hops=hops, seeds=torch.arange(20) == 9)
    assert sorted(batch.cells.tolist()) == list(range(9 - hops, 10 + hops))


def test_workers_yield_each_seed_once_with_the_same_results():
    X, layer = SHAPES["mesh"](), nn.LaplacianPolynomial(1, 1, 1)
    x, y = torch.randn(X.shape[1]), torch.zeros(X.shape[1])
    for batch in CellLoader(X, batch_size=8, shuffle=True, num_workers=1):
        size = batch.batch_size
        y[batch.cells[:size]] += layer(x[batch.cells], batch.complex)[:size]
    assert_close(y, layer(x, X))


def test_processes_share_out_the_seeds_anew_each_epoch(monkeypatch):
    monkeypatch.setattr(torch.distributed, "is_initialized", lambda: True)
    monkeypatch.setattr(torch.distributed, "get_world_size", lambda: 2)
    epochs = []
    for rank in range(2):
        monkeypatch.setattr(torch.distributed, "get_rank", lambda rank=rank: rank)
        loader = CellLoader(path(12), batch_size=4, shuffle=True)
        epochs.append([seeds_of(loader), seeds_of(loader)])
    for first, second in zip(*epochs, strict=True):
        assert sorted(first + second) == list(range(12))
    assert epochs[0][0] != epochs[0][1]
    assert len(seeds_of(CellLoader(path(12), distributed=False))) == 12


def test_lightning_can_give_it_a_sampler_and_move_its_batches():
    from lightning.fabric.utilities.apply_func import move_data_to_device
    from lightning.pytorch.utilities.data import _update_dataloader

    loader = CellLoader(path(12), hops=2, batch_size=2, seeds=range(4, 12))
    shared = _update_dataloader(loader, DistributedSampler(loader.dataset, 2, 1, shuffle=False))
    assert seeds_of(shared) == [5, 7, 9, 11]
    batch = move_data_to_device(next(iter(shared)), "meta")
    assert batch.cells.is_meta
    assert (batch.complex.device.type, batch.complex.shape, batch.batch_size) == ("meta", (8, 7), 2)


def test_the_whole_complexs_bound_survives_saving_and_compiling_but_not_other_weights():
    X = CellComplex.from_simplices([(i, i + 1) for i in range(5)] + [(5, i) for i in range(6, 12)])
    layer, x, file = nn.LaplacianPolynomial(1, 1, 1), torch.randn(11), io.BytesIO()
    (batch,) = CellLoader(X, seeds=[1])
    torch.save(batch.complex, file)
    loaded, near = torch.load(io.BytesIO(file.getvalue()), weights_only=True), x[batch.cells]
    run = torch.compile(layer, backend="eager", fullgraph=True)
    assert_close(run(near, loaded)[0], layer(x, X)[1])
    alone = CellComplex.from_edge_index(loaded.edge_index)
    assert_close(layer(near, loaded, torch.ones(3)), layer(near, alone))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"k": 2}, "k must be from 0 to 1"),
        ({"hops": -1}, "hops must be at least 0"),
        ({"seeds": [7]}, "seeds holds 7, but there are 3 edges"),
        ({"collate_fn": list}, "takes no collate_fn"),
        ({"X": path(3).with_weights(1, torch.ones(3, requires_grad=True))}, "as constants"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        CellLoader(**{"X": path(3), **options})

"""A training step on molecules beside TopoModelX's, and finding rings beside NetworkX."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import networkx as nx
import torch
from torch_geometric.data import Batch

from experiments.speed.footprint import peak
from experiments.speed.measure import Row, in_turn, race
from experiments.strongly_regular import family
from torch_gtsp import nn, topology
from torch_gtsp.data import datasets
from torch_gtsp.models import CellNetwork

CHANNELS = 64


def molecules(count):
    graphs = datasets.tu("NCI1")
    return [graphs[i] for i in range(0, 4 * count, 4)]


def against_topomodelx():
    """``SCCNLayer`` updates all ranks, as ours does, and ``CWNLayer`` only the edges.

    Each gets its matrices ready made. They are other functions, so no results are compared.
    """
    from topomodelx.nn.cell.cwn_layer import CWNLayer
    from topomodelx.nn.simplicial.sccn_layer import SCCNLayer

    X = Batch.from_data_list(molecules(128)).complex
    xs = [torch.randn(n, CHANNELS, requires_grad=True) for n in X.shape]
    B = {f"rank_{k}": X.boundary(k).abs() for k in (1, 2)}
    near = {f"rank_{k}": upper_neighbours(X, k) for k in range(3)}
    features = {f"rank_{k}": x for k, x in enumerate(xs)}
    matrices = near["rank_1"], B["rank_2"], B["rank_1"].t().coalesce()
    ours, sccn, cwn = (
        nn.CellConv(CHANNELS, CHANNELS),
        SCCNLayer(CHANNELS, 2),
        CWNLayer(*[CHANNELS] * 4),
    )

    def step(layer, outputs):
        optimizer = torch.optim.Adam(layer.parameters(), fused=True)

        def run():
            optimizer.zero_grad()
            for x in xs:
                x.grad = None
            ys = outputs()
            torch.autograd.backward(ys, [y.detach() for y in ys])
            optimizer.step()

        return run

    steps = {
        "ours": step(ours, lambda: ours(xs, X)),
        "SCCN": step(sccn, lambda: list(sccn(features, B, near).values())),
        "CWN, edges only": step(cwn, lambda: [cwn(*xs, *matrices)]),
    }
    (our_time, *times), _ = in_turn(list(steps.values()), 40)
    work, on = "a training step of `CellConv`", "128 molecules, 64 channels"
    for peer, time in zip(list(steps)[1:], times, strict=True):
        sides = {"ours": our_time, "peer": f"TopoModelX's {peer}", "theirs": time}
        yield race(work=work, on=on, **sides, gap=0, tolerance=0)


def upper_neighbours(X, k):
    index, shape = X.adjacency(k, "up")[0], (X.shape[k],) * 2
    ones = torch.ones(index.shape[1])
    return torch.sparse_coo_tensor(index, ones, shape, check_invariants=False).coalesce()


def large_batch():
    batch = Batch.from_data_list(molecules(1024))
    CellNetwork(2, CHANNELS)(batch).sum().backward()
    return peak()


def memory():
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        total = pool.submit(large_batch).result()
    work, on = "a training step of `CellNetwork`", "1,024 molecules, 64 channels"
    yield Row(work, on, "", "", f"{total:.2f} GB in all")


def against_networkx():
    collections = {
        "15 strongly regular graphs of 25 nodes": family("sr251256"),
        "5 strongly regular graphs of 35 nodes": family("sr351899")[:5],
        "1,000 molecules": [data.edge_index for data in molecules(1000)],
    }
    for on, graphs in collections.items():
        yield rings(on, graphs)


def rings(on, graphs):
    """Ours builds the whole complex. NetworkX only lists the rings, of graphs that it has built."""
    built = [nx.Graph(edges.T.tolist()) for edges in graphs]

    def ours():
        return sum(topology.ring_complex(edges).shape[2] for edges in graphs)

    def theirs():
        return sum(len(list(nx.chordless_cycles(graph, 6))) for graph in built)

    times, (found, expected) = in_turn([ours, theirs], 3)
    sides = {"ours": times[0], "peer": "NetworkX", "theirs": times[1]}
    return race(
        work="rings of up to 6 nodes", on=on, **sides, gap=abs(found - expected), tolerance=0
    )

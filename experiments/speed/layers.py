"""``LaplacianPolynomial``: 32 to 32 channels, degree 4, float32, forward and backward."""

from functools import partial

import torch
from torch_geometric.data import Data
from torch_geometric.loader import DataLoader
from torch_geometric.nn import TAGConv

from experiments.speed import inputs
from experiments.speed.measure import Row, clock, difference, duration, in_turn, race
from torch_gtsp.nn import LaplacianPolynomial
from torch_gtsp.pyg import ComplexData
from torch_gtsp.topology.shift import laplacian_shift

CHANNELS, DEGREE, WORK = 32, 4, "`LaplacianPolynomial`"


def step(layer, x, *structure):
    """The output, and the gradients in the input and in the coefficients."""
    y = layer(x, *structure)
    of_x, *of_weights = torch.autograd.grad(y, [x, *layer.parameters()], x.detach())
    return y.detach(), of_x, of_weights


def gap(ours, theirs, arrange):
    return difference([*ours[:2], ours[2][0]], [*theirs[:2], arrange(theirs[2])])


def twin_layers():
    ours = LaplacianPolynomial(CHANNELS, CHANNELS, DEGREE)
    theirs = TAGConv(CHANNELS, CHANNELS, DEGREE, bias=False, normalize=False)
    for linear, weight in zip(theirs.lins, ours.weight.detach(), strict=True):
        linear.weight.data = weight.T.contiguous()
    return ours, theirs


def from_tagconv(gradients):
    return torch.stack(gradients).mT


def scaled_laplacian(X, half="both"):
    """The matrix that our layer takes powers of. The peers are given it ready-made."""
    (gram, *others) = laplacian_shift(X, 1, half, True, (0.0, 1.0)).grams
    scale = torch.sparse.spdiags(gram.left, torch.tensor([0]), (X.shape[1], X.shape[1])).float()
    if others:
        return (scale @ X.laplacian(1)).coalesce()
    factor = gram.matrix.to_torch(torch.float32)
    return (scale @ factor.T @ factor).coalesce()


def signal(X):
    return torch.randn(X.shape[1], CHANNELS, requires_grad=True)


def against_tagconv():
    ours, theirs = twin_layers()
    for name, build, tried in [
        ("mesh", partial(inputs.mesh, 100_000), ["CSR", "`edge_index`"]),
        # With edge_index, the messages along 7 million entries of L would take gigabytes.
        ("hubs", partial(inputs.hubs, 100_000), ["CSR"]),
        ("roads", inputs.roads, ["CSR", "`edge_index`"]),
    ]:
        X = build()
        x, L = signal(X), scaled_laplacian(X)
        forms = {"CSR": [L.to_sparse_csr()], "`edge_index`": [L.indices().flip(0), L.values()]}
        for form in tried:
            calls = partial(step, ours, x, X), partial(step, theirs, x, *forms[form])
            times, results = in_turn(calls, 3 if name == "hubs" else 5)
            yield race(
                work=WORK,
                on=inputs.label(name, X),
                ours=times[0],
                peer=f"`TAGConv`, {form}",
                theirs=times[1],
                gap=gap(*results, from_tagconv),
                tolerance=1e-4,
            )


def against_scnn():
    from topomodelx.nn.simplicial.scnn_layer import SCNNLayer

    X = inputs.mesh(10_000)
    ours = LaplacianPolynomial(CHANNELS, CHANNELS, DEGREE, separate=True)
    theirs = SCNNLayer(CHANNELS, CHANNELS, DEGREE, DEGREE)
    theirs.weight.data = ours.weight.detach().permute(1, 2, 0).contiguous()
    x, halves = signal(X), [scaled_laplacian(X, half) for half in ("lower", "upper")]
    times, results = in_turn([partial(step, ours, x, X), partial(step, theirs, x, *halves)], 7)
    yield race(
        work=f"{WORK}, separate halves",
        on=inputs.label("mesh", X),
        ours=times[0],
        peer="TopoModelX `SCNNLayer`",
        theirs=times[1],
        gap=gap(*results, lambda gradients: gradients[0].permute(2, 0, 1)),
        tolerance=1e-4,
    )


def on_batches():
    """An epoch: collating, all that is set up for each batch, and one step on it."""
    ours, theirs = twin_layers()
    complexes, graphs = [], []
    for X in inputs.small_meshes(1024):
        x, L = signal(X).detach(), scaled_laplacian(X)
        complexes.append(ComplexData(complex=X, edge_attr=x))
        graphs.append(Data(x=x, edge_index=L.indices(), edge_weight=L.values()))

    def our_step(batch):
        return step(ours, batch.edge_attr.requires_grad_(), batch.complex)

    def with_edge_index(batch):  # L is symmetric, so the direction of messages doesn't matter
        return step(theirs, batch.x.requires_grad_(), batch.edge_index, batch.edge_weight)

    def with_csr(batch):
        options = {"is_coalesced": True, "check_invariants": False}
        size = batch.num_nodes, batch.num_nodes
        L = torch.sparse_coo_tensor(batch.edge_index, batch.edge_weight, size, **options)
        return step(theirs, batch.x.requires_grad_(), L.to_sparse_csr())

    def epoch(one_step, dataset, size):
        for batch in DataLoader(dataset, batch_size=size):
            last = one_step(batch)
        return last

    for size in (32, 128):
        runs = (our_step, complexes), (with_edge_index, graphs), (with_csr, graphs)
        times, results = in_turn([partial(epoch, *run, size) for run in runs], 5)
        best = 1 if times[1] < times[2] else 2
        yield race(
            work=f"{WORK}, fresh batches",
            on=f"1,024 small meshes, {size} a batch",
            ours=times[0],
            peer=f"`TAGConv`, {'`edge_index`' if best == 1 else 'CSR'}",
            theirs=times[best],
            gap=gap(results[0], results[best], from_tagconv),
            tolerance=1e-4,
        )


def overheads():
    """What the sparse products add to the dense ones, and what learning the weights adds."""
    layer, X = twin_layers()[0], inputs.mesh(100_000)
    x, w = signal(X), 0.5 + torch.rand(X.shape[1])
    rows, (first, *others), fixed = x.detach(), layer.weight.detach(), X.with_weights(1, w)

    def dense_products():
        y, of_x = rows @ first, rows @ first.T
        for matrix in others:
            y.addmm_(rows, matrix)
            of_x.addmm_(rows, matrix.T)
        return [rows.T @ y for _ in layer.weight]

    def learned(w):
        return torch.autograd.grad(layer(x, X.with_weights(1, w)), [x, layer.weight, w], rows)

    calls = [partial(step, layer, x, X), dense_products]
    calls += [partial(learned, w.clone().requires_grad_()), partial(step, layer, x, fixed)]
    times = in_turn(calls, 9)[0]
    for work, ours, peer, theirs in [
        (WORK, times[0], "its dense products alone", times[1]),
        (f"{WORK}, learned edge weights", times[2], "fixed weights", times[3]),
    ]:
        result = f"{ours / theirs:.2f} times as long"
        yield Row(
            work, inputs.label("mesh", X), duration(ours), f"{peer}: {duration(theirs)}", result
        )


def backward_pass():
    layer = twin_layers()[0]
    for name, build in (("mesh", inputs.mesh), ("hubs", inputs.hubs)):
        X = build(100_000)
        x, forward, backward = signal(X), [], []
        for _ in range(7):
            start, y, middle = clock(), layer(x, X), clock()
            torch.autograd.grad(y, [x, layer.weight], x.detach())
            backward.append(clock() - middle)
            forward.append(middle - start)
        ratio = min(backward) / min(forward)
        times = duration(min(backward)), f"our forward pass: {duration(min(forward))}"
        result = f"{ratio:.1f} times as long"
        yield Row("its backward pass", inputs.label(name, X), *times, result)

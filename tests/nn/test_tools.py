"""Every layer under every tool of PyTorch. To add a layer, add a line to ``CASES``.

Graphs are captured but not compiled, since that is slow. To compile them all, with the cases
that only vary another, and to export strictly, set ``GTSP_BACKEND=inductor``.
"""

import copy
import gc
import io
import os
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import pytest
import torch
from torch import func
from torch._dynamo.testing import CompileCounterWithBackend
from torch.fx.experimental.proxy_tensor import make_fx
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves
from torch_geometric.data import Batch

from torch_gtsp import CellComplex, groups, hodge, nn, topology
from torch_gtsp.linalg import sparse
from torch_gtsp.pyg import ComplexData
from torch_gtsp.topology.eigenvalue import _top_vectors

BACKEND = os.environ.get("GTSP_BACKEND")


def plain(layer, x, X, **options):
    return layer(x, X, **options)


def alone(layer, x, X, **options):
    return layer(x)


def refine(layer, x, X, **options):
    y, Y = layer(x, X, **options)
    return y, Y.weights(1), layer.pool(y * 2, X), Y.incidence(1).multiply(y)


def compare(loss, x, X, **options):
    return loss(x, torch.where(x > 1, torch.nan, x.detach().cos()), X, **options)


def solve(layer, x, X, **options):
    return layer(x, X, 1 + x[:, 0].square(), torch.inf, 0.5, **options)


def convolve(layer, x, X, **options):
    return layer(x, x.cos(), X, **options)


def by_sample(layer, x, X, edge_weight=None):
    w = 1 + x.T.square()
    return layer(x, X, w if edge_weight is None else w * edge_weight)


def lifted(layer, x, X, **options):
    return layer(nn.Lift(reduce="mean")(x, X), X)


def coarsen(layer, x, X, **options):
    y, Y = layer(x, X, torch.arange(X.num_nodes) // 2)
    return y, nn.Divergence()(y, Y)


def on_mesh(layer, x, X, **options):
    pos = x / 20 + (torch.arange(len(x))[:, None] * torch.arange(1, 4)).to(x).sin()
    return layer(nn.Flat()(x, X, pos), X, pos)


class Case(NamedTuple):
    """How to make a layer, how to call it on three channels, and the cells that they are on."""

    make: Callable
    call: Callable = plain
    k: int = 1
    exact: bool = False
    variant: bool = False
    weighted: bool = True


def polynomial(*args, **options):
    return lambda **made: nn.LaplacianPolynomial(3, 2, 2, *args, **options, **made)


def change(*args, **options):
    return lambda **made: nn.ChangeOfCoefficient(*args, **options, **made)


def loss(*args, **options):
    return lambda: nn.HodgeLearningLoss(*args, **options)


WAVES, QUADRATICS = groups.Fourier(1), groups.Polynomials(2)
PENALTIES = hodge.CurlPenalty(0.1) + hodge.Smoothness(torch.tensor(0.2)) + hodge.TotalVariation(0.1)
CASES = {
    "polynomial": Case(polynomial()),
    "chebyshev": Case(
        polynomial(0, basis="chebyshev", separate=True, signed=False, bias=True), k=0
    ),
    "exact polynomial": Case(polynomial(group="Z/7", bias=True), exact=True),
    "gradient": Case(nn.Gradient, k=0),
    "divergence": Case(nn.Divergence),
    "residue divergence": Case(lambda: nn.Divergence(group="Z/5"), exact=True, variant=True),
    "curl": Case(nn.Curl),
    "curl adjoint": Case(nn.CurlAdjoint, k=2),
    "decomposition": Case(nn.HodgeDecomposition),
    "subdivision": Case(nn.Subdivision, refine),
    "whitney": Case(lambda: nn.Subdivision(interpolation="whitney"), refine, variant=True),
    "learned map": Case(change(QUADRATICS, WAVES, learn=True), alone),
    "learned delay": Case(change(WAVES, WAVES, shift=0.2, learn=True), alone, variant=True),
    "mixed sum": Case(change("Z^3", "Z + R + R"), alone, exact=True, variant=True),
    "fixed map": Case(change(QUADRATICS, WAVES), alone, variant=True),
    "exact map": Case(change("Z/6", "Z/3"), alone, exact=True, variant=True),
    "integers to reals": Case(change("Z", "R"), alone, exact=True, variant=True),
    "loss": Case(loss(), compare),
    "regularized loss": Case(loss(regularizer=PENALTIES, group=QUADRATICS), compare, variant=True),
    "phase polynomial": Case(polynomial(group="R/Z"), variant=True),
    "phase pool": Case(lambda: nn.Subdivision(group="R/Z"), refine, variant=True),
    "phase loss": Case(loss(regularizer=hodge.Smoothness(0.1), group="R/Z"), compare, variant=True),
    "solve": Case(nn.HodgeSolve, solve),
    "bounds": Case(nn.HodgeSolve, partial(solve, lower=-0.2, upper=0.3), variant=True),
    "convolution": Case(lambda **made: nn.HodgeConv((3, 3), (2, 2), **made), convolve),
    "top eigenvalue": Case(polynomial(normalize="exact"), variant=True),
    "weights by sample": Case(polynomial(), by_sample, variant=True, weighted=False),
    "lift": Case(lambda: nn.Lift(reduce="max"), lambda f, x, X, **_: f(x, X), 0, weighted=False),
    "cells": Case(lambda **made: nn.CellConv(3, (2, 2, 1), **made), lifted, 0, weighted=False),
    "attention": Case(
        lambda **made: nn.CellConv(3, 2, 2, True, True, **made), lifted, 0, weighted=False
    ),
    "readout": Case(lambda: nn.Readout("mean", signed=True), lifted, 0, weighted=False),
    "coarsen": Case(nn.Coarsen, coarsen, weighted=False),
    "flat and sharp": Case(nn.Sharp, on_mesh, 0, weighted=False),
}


def cases(keep=lambda case: True, slow=False):
    kept = [name for name, case in CASES.items() if keep(case)]
    names = [name for name in kept if BACKEND or not (slow and CASES[name].variant)]
    return pytest.mark.parametrize("case", [CASES[name] for name in names], ids=names)


def in_floats(case):
    return not case.exact


def on_graphs(case):
    return case.k < 2 and case.call is not alone and case.weighted


def strip(faces):
    """A strip of triangles, with a hole at its end."""
    ends = [(faces, faces + 2), (faces + 1, faces + 2)]
    return CellComplex.from_simplices([(i, i + 1, i + 2) for i in range(faces)] + ends)


def signal(case, X, *leading, dtype=torch.float64):
    shape = *leading, X.shape[case.k], 3
    return torch.randint(9, shape) if case.exact else torch.randn(shape, dtype=dtype)


class Model(torch.nn.Module):
    """A case as a module with one result. Its complex is fixed, or else an argument."""

    def __init__(self, case, X=None, **made):
        super().__init__()
        self.layer, self.call, self.X = case.make(**made), case.call, X

    def forward(self, x, X=None, edge_weight=None):
        found = self.call(self.layer, x, self.X if X is None else X, edge_weight=edge_weight)
        return torch.cat([part.flatten() for part in tree_leaves(found) if part is not None])


def results(run, model, x, *more):
    """The result, and its gradients in the signal, the parameters and any weights."""
    x = x.detach().requires_grad_(x.is_floating_point())
    y = run(x, *more)
    inputs = [x, *model.parameters(), *more[1:]]
    if not y.requires_grad:
        return [y]
    wanted = [tensor for tensor in inputs if tensor.requires_grad]
    return [y, *torch.autograd.grad(y.sin().sum(), wanted, materialize_grads=True)]


def compiled(model, backend=None):
    torch._dynamo.reset()
    counter = CompileCounterWithBackend(backend or BACKEND or "eager")
    return torch.compile(model, backend=counter, fullgraph=True), counter


@cases(slow=True)
def test_a_dozen_complexes_need_at_most_three_whole_graphs(case):
    model = Model(case).double()
    run, counter = compiled(model)
    for faces in range(2, 14):
        X = strip(faces)
        x = signal(case, X)
        assert_close(results(run, model, x, X), results(model, model, x, X))
    assert counter.frame_count <= 3


@cases(lambda case: on_graphs(case) and (BACKEND or case.call is plain), slow=True)
def test_a_bare_edge_index_with_learned_weights_compiles(case):
    model, X = Model(case).double(), strip(3)
    inputs = signal(case, X), X.edge_index, (0.5 + torch.rand(9).double()).requires_grad_()
    assert_close(results(compiled(model)[0], model, *inputs), results(model, model, *inputs))


def test_a_filter_trains_under_inductor():
    layer, X, x = nn.LaplacianPolynomial(3, 3, 2), strip(3), torch.randn(9, 3)
    run, optimizer, errors = (
        compiled(layer, "inductor")[0],
        torch.optim.SGD([layer.weight], 0.5),
        [],
    )
    for _ in range(20):
        optimizer.zero_grad()
        errors.append(torch.nn.functional.mse_loss(run(x, X), x))
        errors[-1].backward()
        optimizer.step()
    assert errors[-1] < 0.2 * errors[0]


@cases(slow=True)
def test_an_export_agrees_and_leaves_the_eager_model_as_it_was(case):
    X = strip(3).with_weights(1, 0.5 + torch.rand(9).double())
    model, x = Model(case, X).double(), signal(case, X)
    expected = copy.deepcopy(model)(x)
    program = torch.export.export(model, (signal(case, X),), strict=bool(BACKEND))
    assert_close(program.module()(x), expected)
    assert type(model(x)) is torch.Tensor
    assert_close(model(x), expected)


def test_an_export_is_saved_and_loaded():
    model, x, file = Model(CASES["polynomial"], strip(3)), torch.randn(9, 3), io.BytesIO()
    torch.export.save(torch.export.export(model, (x,)), file)
    assert_close(torch.export.load(io.BytesIO(file.getvalue())).module()(x), model(x))


@cases(on_graphs)
@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning", "ignore::DeprecationWarning")
def test_a_trace_follows_its_edge_index(case):
    model, first, second = Model(case).double(), strip(2), strip(4)
    traced = torch.jit.trace(model, (signal(case, first), first.edge_index), check_trace=False)
    inputs = signal(case, second), second.edge_index.flip(0)
    assert_close(traced(*inputs), model(*inputs))


@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning", "ignore::DeprecationWarning")
@pytest.mark.parametrize(
    "read",
    [
        lambda x, edges: nn.Curl()(x, CellComplex.from_edge_index(edges, fill_triangles=True)),
        lambda x, edges: topology.as_complex(edges).laplacian(1) @ x,
    ],
)
def test_a_trace_that_would_freeze_its_graph_is_refused(read):
    with pytest.raises(RuntimeError, match="take this graph for a constant"):
        torch.jit.trace(read, (torch.randn(7, 1), strip(2).edge_index))


@cases()
def test_vmap_equals_a_loop(case):
    model = Model(case, X := strip(2)).double()
    xs = signal(case, X, 2)
    assert_close(func.vmap(model)(xs), torch.stack([model(x) for x in xs]))


@cases(in_floats)
def test_functional_derivatives_equal_autograds(case):
    model = Model(case, X := strip(2)).double()
    inputs = signal(case, X), 0.5 + torch.rand(7).double()
    tangents = tuple(map(torch.randn_like, inputs))

    def f(x, w):
        y = model(x, edge_weight=w)
        return torch.stack([y.sin().sum(), y.square().sum()])

    # The transforms come first, so that it is they who fill the complex's caches.
    found = func.jacrev(f, (0, 1))(*inputs), func.jvp(f, inputs, tangents)[1]
    jacobians = torch.autograd.functional.jacobian(f, inputs)
    pushed = sum(j.flatten(1) @ t.flatten() for j, t in zip(jacobians, tangents, strict=True))
    assert_close(found, (jacobians, pushed))


def is_trained(case):
    return any(parameter.requires_grad for parameter in case.make().parameters())


@cases(is_trained)
def test_per_sample_gradients_and_ensembles(case):
    models = [Model(case, X).double() for X in [strip(2)] * 2]
    xs, model = signal(case, models[0].X, 2), models[0]

    def energy(parameters, x):
        return func.functional_call(model, parameters, (x,)).square().sum()

    def gradients(model, x):
        return torch.autograd.grad(model(x).square().sum(), list(model.parameters()))

    each = func.vmap(func.grad(energy), (None, 0))(dict(model.named_parameters()), xs)
    together = func.vmap(func.grad(energy), (0, None))(func.stack_module_state(models)[0], xs[0])
    for i in range(2):
        assert_close([grad[i] for grad in each.values()], gradients(model, xs[i]))
        assert_close([grad[i] for grad in together.values()], gradients(models[i], xs[0]))


def test_second_derivatives_agree_in_every_mode():
    model, x = Model(CASES["decomposition"], strip(2)), torch.randn(7, 1).double()
    w = 0.5 + torch.rand(7).double()

    def f(w):
        return model(x * w[:, None], edge_weight=w).sin().sum()

    expected = torch.autograd.functional.hessian(f, w)
    assert_close(func.hessian(f)(w), expected)
    assert_close(func.jacfwd(func.jacfwd(f))(w), expected)


@cases(on_graphs)
def test_edge_weights_beside_an_edge_index_are_the_complexs(case):
    model, X, w = Model(case).double(), strip(3), 0.5 + torch.rand(9).double()
    x, graph = signal(case, X), CellComplex.from_edge_index(X.edge_index)
    assert_close(model(x, X.edge_index, w), model(x, graph.with_weights(1, w)))


@cases(is_trained)
def test_parameters_are_made_on_a_device_in_a_dtype(case):
    layer = case.make(device="meta", dtype=torch.float64)
    assert {(p.device.type, p.dtype) for p in layer.parameters()} == {("meta", torch.float64)}


@cases(in_floats)
def test_the_default_dtype_changes_nothing(case):
    model, x = Model(case, strip(3)), signal(case, strip(3), dtype=torch.float32)
    expected = copy.deepcopy(model)(x)
    torch.set_default_dtype(torch.float64)
    try:
        wide = Model(case, strip(3))
        wide.load_state_dict(model.state_dict())
        assert_close(wide(x.double()), expected.double(), atol=1e-4, rtol=1e-4)
        assert_close(model(x), expected, check_dtype=case.call is not refine)
    finally:
        torch.set_default_dtype(torch.float32)


@pytest.mark.parametrize("first", ["call", "compile", "load", "inference"])
def test_channels_can_wait_for_the_first_input(first):
    lazy, X, x = nn.LaplacianPolynomial(-1, 2, 2, bias=True), strip(2), torch.randn(7, 3)
    sized = nn.LaplacianPolynomial(3, 2, 2, bias=True)
    if first == "load":
        lazy.load_state_dict(sized.state_dict())
        assert repr(lazy) == repr(sized)
    with torch.inference_mode(first == "inference"):
        y = (compiled(lazy, "eager")[0] if first == "compile" else lazy)(x, X)
    sized.load_state_dict(lazy.state_dict())
    assert_close((y, lazy(x, X)), (sized(x, X),) * 2)
    assert 0.1 < lazy.weight.std() < 1
    lazy(x, X).sum().backward()


def test_an_operator_knows_where_a_loop_is():
    X = CellComplex.from_edge_index(torch.tensor([[0, 1, 2], [1, 2, 2]]))
    layer, x = nn.Subdivision("edge", 0, interpolation="whitney"), torch.tensor([[1.0, 2, 4]])
    assert func.vmap(lambda x: layer(x, X)[0])(x).tolist() == [[1, 2, 4, 1.5, 3, 4]]


def test_what_an_operator_keeps_dies_with_the_complex():
    gc.collect()
    before, X = len(sparse._REBUILT), strip(2)
    func.jacrev(Model(CASES["decomposition"], X))(torch.randn(7))
    assert len(sparse._REBUILT) == before + 2
    del X
    gc.collect()
    assert len(sparse._REBUILT) == before


class Calls(TorchDispatchMode):
    """Records the first call of each of our operators."""

    def __init__(self):
        super().__init__()
        self.first = {}

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        if operator.namespace == "torch_gtsp":
            self.first.setdefault(args[-1], args[:-1])
        return operator(*args, **(kwargs or {}))


def test_every_operator_passes_opcheck():
    X, calls = strip(2), Calls()
    batch = Batch.from_data_list([ComplexData(complex=X)]).complex
    runs = [(case, X) for case in CASES.values()]
    runs += [(CASES["divergence"], X.edge_index), (CASES["subdivision"], batch)]
    runs += [(Case(nn.Curl, lambda layer, x, X, **_: x[X.adjacency(1, "up")[0]]), X)]
    runs += [(Case(nn.Curl, lambda layer, x, X, **_: x * _top_vectors(X, 1, True, True)[0]), X)]
    for case, structure in runs:
        model, x = Model(case, structure).double(), signal(case, X)
        graph = make_fx(model)(x, None, None)
        with calls:
            graph(x, None, None)
    ours = {name for name in torch._C._dispatch_get_all_op_names() if "torch_gtsp::" in name}
    assert {f"torch_gtsp::{name}" for name in [*calls.first, "call"]} == ours
    for name, (tensors, *rest) in calls.first.items():
        tensors = [t.detach().requires_grad_(t.is_floating_point()) for t in tensors]
        torch.library.opcheck(torch.ops.torch_gtsp.call.default, (tensors, *rest, name))

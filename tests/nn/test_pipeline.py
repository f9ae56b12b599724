"""All the layers in one model, under the tools that models are trained with."""

import copy
import gc
import io
import pickle
import subprocess
import sys
import weakref

import pytest
import torch
from torch.testing import assert_close

from torch_gtsp import CellComplex, groups, hodge_decompose, nn
from torch_gtsp.topology import as_complex, boundary


class Model(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.lift = torch.nn.Linear(2, 3)
        self.gradient, self.divergence = nn.Gradient(), nn.Divergence()
        self.coarse = nn.LaplacianPolynomial(3, 3, 2, basis="chebyshev", separate=True, bias=True)
        self.subdivision, self.fine = nn.Subdivision(), nn.LaplacianPolynomial(3, 3, 2)
        self.change = nn.ChangeOfCoefficient(groups.Polynomials(2), groups.Fourier(1), learn=True)
        self.decompose = nn.HodgeDecomposition()

    def forward(self, x, X):
        x = self.coarse(self.gradient(self.lift(x), X), X).tanh()
        y, Y = self.subdivision(x, X)
        x = self.change(self.subdivision.pool(self.fine(y, Y), X))
        return self.divergence(self.decompose(x, X).gradient, X)


def output_and_gradients(model, x, X):
    y = model(x, X)
    return [y, *torch.autograd.grad(y.float().square().sum(), list(model.parameters()))]


def test_copies_made_after_training_agree(kite):
    model, x = Model(), torch.randn(4, 2)
    expected = output_and_gradients(model, x, kite)
    for twin, X in (copy.deepcopy((model, kite)), pickle.loads(pickle.dumps((model, kite)))):
        assert_close(output_and_gradients(twin, x, X), expected, rtol=0, atol=0)


def test_a_state_dict_holds_parameters_only_and_loads_safely(kite):
    model, other, x, file = Model(), Model(), torch.randn(4, 2), io.BytesIO()
    expected = model(x, kite)
    assert model.state_dict().keys() == dict(model.named_parameters()).keys()
    torch.save(model.state_dict(), file)
    other.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    assert_close(other(x, kite), expected)


@pytest.mark.parametrize("bare", [True, False])
def test_compiling_changes_nothing(kite, bare):
    model, x, X = Model(), torch.randn(4, 2), kite.edge_index.clone() if bare else kite
    # How many nodes a bare edge_index has depends on values, which by default breaks the graph.
    compiled = torch.compile(model, backend="eager" if bare else "aot_eager", fullgraph=not bare)
    assert_close(output_and_gradients(compiled, x, X), output_and_gradients(model, x, X))


def test_functions_of_a_complex_can_be_called_from_compiled_code(kite):
    def energy(x):
        return boundary(hodge_decompose(2 * x, kite).gradient, kite).square().sum()

    x = torch.randn(5, 2)
    assert_close(torch.compile(energy, backend="aot_eager")(x), energy(x))


def test_autocast_stays_close_and_leaves_the_cache_precise(kite):
    model, x = Model(), torch.randn(4, 2)
    expected = output_and_gradients(model, x, copy.deepcopy(kite))
    with torch.autocast("cpu", dtype=torch.bfloat16):
        rough = output_and_gradients(model, x, kite)
    assert rough[0].dtype == torch.bfloat16
    assert_close(rough, expected, check_dtype=False, rtol=0.1, atol=0.05)
    assert_close(output_and_gradients(model, x, kite), expected, rtol=0, atol=0)


def test_float64_passes_gradcheck(kite):
    model, x = Model().double(), torch.randn(4, 2, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(lambda x: model(x, kite), [x])


@pytest.mark.parametrize("bare", [True, False])
def test_training_can_follow_inference(kite, weigh, bare):
    model, x, X = Model(), torch.randn(4, 2), kite.edge_index.clone() if bare else weigh(kite)
    expected = output_and_gradients(model, x, copy.deepcopy(X))
    with torch.inference_mode():
        model(x, X)
    assert_close(output_and_gradients(model, x, X), expected)


def test_learned_weights_take_many_steps_on_one_complex(kite):
    model, x, w = Model(), torch.randn(4, 2), torch.ones(5, requires_grad=True)
    X, optimizer = kite.with_weights(1, w), torch.optim.SGD([w], lr=0.01)
    for _ in range(3):
        optimizer.zero_grad()
        model(x, X).square().sum().backward()
        optimizer.step()
    assert (w != 1).all()
    with torch.no_grad():
        assert_close(model(x, X), model(x, copy.deepcopy(kite).with_weights(1, w)))


def test_no_edges_give_zeros_and_finite_gradients():
    X = CellComplex.from_edge_index(torch.zeros(2, 0, dtype=torch.long), 4)
    assert not any(part.any() for part in output_and_gradients(Model(), torch.randn(4, 2), X))


def test_the_graph_of_an_edge_index_is_shared_and_dies_with_it():
    edge_index = torch.tensor([[0, 1], [1, 2]])
    graph = weakref.ref(as_complex(edge_index))
    assert as_complex(edge_index) is graph()
    del edge_index
    gc.collect()
    assert graph() is None


def test_importing_the_layers_loads_nothing_heavy():
    heavy = "lightning hydra pandas matplotlib torch_geometric scipy torch._dynamo"
    code = f"import sys, torch_gtsp.nn; print(set({heavy!r}.split()) & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"

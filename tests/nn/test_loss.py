import copy
import math

import pytest
import torch
from torch.autograd import gradcheck
from torch_geometric.data import Batch, Data

from tests.hodge.oracles import hollow, optimum, random_complex, reference
from torch_gtsp import hodge_learn
from torch_gtsp.groups import Polynomials
from torch_gtsp.hodge import CurlPenalty, DivergencePenalty, Roughness, Smoothness, learn_band
from torch_gtsp.nn import HodgeLearningLoss
from torch_gtsp.pyg import ToComplex


def signal(*shape):
    return torch.randn(*shape, dtype=torch.float64)


@pytest.mark.parametrize("p", [1, 1.5, 2])
@pytest.mark.parametrize("curl_weight", [0.0, 0.4])
def test_it_is_the_objective_with_the_best_parts(p, curl_weight):
    X = random_complex(2, weighted=True)
    x, z = signal(2, X.shape[1], 2)
    z[0] = torch.nan
    loss = HodgeLearningLoss(p=p, gradient_weight=0.1, curl_weight=curl_weight)(x, z, X)
    assert float(loss) == pytest.approx(optimum(z, X, p=p, parts=(1, 0.1, curl_weight), at=x)[0])


@pytest.mark.parametrize("p", [1, 1.5, 2])
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_it_agrees_with_hodge_learn(p, dtype):
    X = random_complex(2, weighted=True)
    z, mask = torch.randn(X.shape[1], dtype=dtype), torch.rand(X.shape[1]) > 0.2
    options = {"p": p, "fidelity": 0.8, "regularizer": [Smoothness(0.05), CurlPenalty(0.1)]}
    fit = hodge_learn(z, X, group="C" if dtype.is_complex else "R", mask=mask, **options)
    torch.testing.assert_close(HodgeLearningLoss(**options)(fit.signal, z, X, mask), fit.objective)


def test_it_agrees_with_hodge_learn_on_samples_of_functions():
    z, times = signal(5, 6), torch.rand(5, 6)
    options = {"group": Polynomials(2), "regularizer": Roughness(0.1)}
    fit = hodge_learn(z, reference(), times=times, **options)
    loss = HodgeLearningLoss(**options)(fit.signal, z, reference(), times=times)
    torch.testing.assert_close(loss, fit.objective)


@pytest.mark.parametrize("p", [1, 1.5, 2, math.inf])
def test_a_batch_is_its_graphs(p):
    links = [random_complex(1).edge_index, torch.zeros(2, 0).long(), random_complex(2).edge_index]
    graphs = [ToComplex()(Data(edge_index=edges, num_nodes=8)) for edges in links]
    pairs = [
        size * signal(2, g.complex.shape[1]) for g, size in zip(graphs, (1, 1, 50), strict=True)
    ]
    loss = HodgeLearningLoss(p=p, regularizer=DivergencePenalty(powered=False), reduction="none")
    alone = torch.stack([loss(*pair, g.complex) for pair, g in zip(pairs, graphs, strict=True)])
    batch = *torch.cat(pairs, 1), Batch.from_data_list(graphs).complex
    torch.testing.assert_close(loss(*batch), alone)
    for reduction in ("sum", "mean"):
        loss.reduction = reduction
        torch.testing.assert_close(loss(*batch), getattr(alone, reduction)())


@pytest.mark.parametrize("p", [1, 1.5, 2])
def test_gradients(p):
    def loss(x, z, w, strengths):
        module = HodgeLearningLoss(
            1, p, strengths[0], CurlPenalty(strengths[1]), curl_weight=strengths[2]
        )
        return module(x, z, reference().with_weights(1, w), torch.arange(5) != 1)

    inputs = signal(2, 5, 1), signal(2, 5, 1), 1 + torch.rand(5), 0.1 + torch.rand(3) / 2
    assert gradcheck(loss, [x.double().requires_grad_() for x in inputs], fast_mode=True)


@pytest.mark.parametrize("p", [1, 1.5, 2])
def test_gaps_and_exact_fits_give_a_zero_gradient_rather_than_nan(p):
    x = torch.zeros(5, requires_grad=True)
    target = torch.tensor([0.0, torch.nan, 0.0, math.inf, 0.0])
    HodgeLearningLoss(p=p)(x, target, reference(), torch.arange(5) != 3).backward()
    assert torch.equal(x.grad, torch.zeros(5))


def test_it_works_in_a_pipeline():
    loss = HodgeLearningLoss(regularizer=DivergencePenalty(torch.nn.Parameter(torch.tensor(0.5))))
    assert list(copy.deepcopy(loss).state_dict()) == ["regularizer.strength"]
    x, z = torch.tensor([1.0, 3.0, 2.0]), torch.zeros(3)
    with torch.autocast("cpu"):
        half = loss(x.bfloat16(), z, hollow().edge_index)
    torch.testing.assert_close(half, torch.tensor(2 * 14**0.5 + 0.5 * 42))
    torch.testing.assert_close(loss(x, z.long(), hollow()), half)


def test_bad_input_is_named():
    with pytest.raises(ValueError, match="prediction's shape"):
        HodgeLearningLoss()(torch.ones(3, 1), torch.ones(3), hollow())
    with pytest.raises(ValueError, match="prediction holds NaN"):
        HodgeLearningLoss()(torch.ones(3) * torch.nan, torch.ones(3), hollow())
    with pytest.raises(TypeError, match="real or complex"):
        HodgeLearningLoss()(torch.ones(3).long(), torch.ones(3), hollow())
    for options in ({"p": 0}, {"fidelity": math.inf}, {"reduction": "max"}, {"group": "Z"}):
        with pytest.raises(ValueError, match=next(iter(options))):
            HodgeLearningLoss(**options)


def test_second_derivatives_are_right_or_refused():
    X, x = reference(), signal(5)
    assert torch.autograd.gradgradcheck(
        lambda x: HodgeLearningLoss()(x, 0 * x.detach(), X), x.clone().requires_grad_()
    )
    for function in (
        lambda x: HodgeLearningLoss(curl_weight=1.0)(x, 0 * x, X),
        lambda x: hodge_learn(x, X, powered=True, regularizer=CurlPenalty(0.2)).signal.sum(),
        lambda x: learn_band(x, X, None, sparsity=0.1).square().sum(),
    ):
        with pytest.raises(RuntimeError, match="first derivatives only"):
            torch.autograd.functional.hessian(function, x)


def test_a_learned_strength_that_turns_negative_gets_a_remedy_that_works():
    penalty = CurlPenalty(torch.nn.Parameter(torch.tensor(0.1)))
    loss, x = HodgeLearningLoss(regularizer=penalty), signal(5)
    penalty.strength.data.neg_()
    with pytest.raises(ValueError, match=r"is -0\.1\. .*Softplus"):
        loss(x, x, reference())
    torch.nn.utils.parametrize.register_parametrization(penalty, "strength", torch.nn.Softplus())
    loss(x, x, reference()).backward()
    assert next(loss.parameters()).grad > 0

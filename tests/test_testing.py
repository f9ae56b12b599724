import pytest
import torch

from torch_gtsp import CellComplex, groups, hodge_decompose
from torch_gtsp.testing import assert_equivariant, assert_filter, assert_group

KITE = CellComplex.from_simplices([(0, 1, 2), (1, 3), (2, 3)])
HOLE = torch.tensor([[-1.0], [1], [2], [-3], [3]])
FACE = torch.tensor([[1.0], [-1], [1], [0], [0]])
SLOPE = torch.tensor([[1.0], [1], [0], [0], [0]])


@pytest.mark.parametrize(
    "group", ["R", "C^2", "Z", "Z/6", "R/Z", groups.Splines([0, 1, 3])], ids=str
)
def test_true_groups_pass(group):
    assert_group(group)


@pytest.mark.parametrize(
    ("method", "wrong", "law"),
    [
        ("add", lambda self, a, b: (a + b) * (1 + a.abs()), r"a \+ b = b \+ a"),
        ("add", lambda self, a, b: (a + b) / 2, r"\(a \+ b\) \+ c"),
        ("negate", lambda self, a: a, r"a \+ \(-a\) = 0"),
        ("norm", lambda self, a: a.square(), r"\|a \+ b\| <="),
        ("norm", lambda self, a: a.relu(), r"\|-a\| = \|a\|"),
        ("combine", lambda self, matrix, x: matrix.abs() @ x, "combine"),
    ],
)
def test_a_broken_law_is_named(method, wrong, law):
    with pytest.raises(AssertionError, match=law):
        assert_group(type("Broken", (groups.Reals,), {method: wrong})())


@pytest.mark.parametrize("part", ["gradient", "curl", "harmonic"])
def test_a_projection_that_leaves_only_rounding_is_a_filter(part):
    assert_filter(lambda x, X: getattr(hodge_decompose(x, X), part), KITE)


@pytest.mark.parametrize("size", [1, 1e-9])
@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda x: x.tanh(), r"f\(a \+ b\)"),
        (lambda x: x + SLOPE @ HOLE.T @ x, "cycles to cycles"),
        (lambda x: x + HOLE @ FACE.T @ x, "boundaries to boundaries"),
        (lambda x: x + FACE @ SLOPE.T @ x, "gradients to gradients"),
    ],
)
def test_a_false_filter_is_caught_at_any_scale(function, message, size):
    with pytest.raises(AssertionError, match=message):
        assert_filter(lambda x, X: size * function(x), KITE)


@pytest.mark.parametrize("group", ["Z", "Z/5"])
def test_a_false_integer_filter_is_caught(group):
    with pytest.raises(AssertionError, match="boundaries to boundaries"):
        assert_filter(lambda x, X: x + (HOLE @ FACE.T).long() @ x, KITE, source=group)


def test_dependence_on_the_order_of_cells_is_caught():
    with pytest.raises(AssertionError, match="Reordering"):
        assert_equivariant(lambda x, X: x.cumsum(0), KITE)


def test_the_global_random_state_is_left_alone():
    before = torch.get_rng_state()
    assert_group("R")
    assert_filter(lambda x, X: x, KITE)
    assert_equivariant(lambda x, X: x, KITE)
    assert torch.equal(torch.get_rng_state(), before)

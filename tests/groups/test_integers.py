import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from torch_gtsp.groups import Integers, IntegersMod, LatticeQuotient, as_group, canonical
from torch_gtsp.topology import boundary, circle

int64 = st.one_of(st.integers(-(2**63), 2**63 - 1), st.sampled_from([-(2**63), 2**63 - 1, 2**62]))


@given(int64, int64)
def test_sums_are_exact_or_an_error(a, b):
    for operation, exact in ((Integers().add, a + b), (Integers().subtract, a - b)):
        if -(2**63) <= exact < 2**63:
            assert int(operation(torch.tensor(a), torch.tensor(b))) == exact
        else:
            with pytest.raises(OverflowError):
                operation(torch.tensor(a), torch.tensor(b))


@given(int64, int64, st.sampled_from([2, 6, 2**62 + 1, 2**63 - 1]))
def test_residues_never_overflow(a, b, n):
    assert int(IntegersMod(n).add(torch.tensor(a), torch.tensor(b))) == (a + b) % n
    parallel = torch.tensor([[0, 0], [1, 1]])
    found = boundary(torch.tensor([a, b]), parallel, group=IntegersMod(n))
    assert found.tolist() == [-(a + b) % n, (a + b) % n]


def test_integers_never_pass_through_floats():
    x = torch.tensor([2**60 + 1, 2**60, 2**60])
    assert boundary(x, circle(3)).tolist() == [-1, 1, 0]
    with pytest.raises(OverflowError):
        boundary(torch.tensor([2**62, -(2**62), 0]), circle(3))
    with pytest.raises(OverflowError):
        Integers().norm(torch.tensor(-(2**63)))
    with pytest.raises(OverflowError):
        canonical("Z", "R")(x)


def test_an_integer_beside_a_real_is_exact_or_an_error():
    A = as_group("Z + R")
    large = A.join(torch.tensor(2**53), torch.tensor(0.5, dtype=torch.float64))
    assert int(A.split(large)[0]) == 2**53
    with pytest.raises(OverflowError):
        A.add(large, torch.tensor([1.0, 0.0], dtype=torch.float64))
    with pytest.raises(ValueError, match=r"0\.5, which isn't in Z"):
        A.check(torch.tensor([0.5, 0.5]))


def test_a_quotient_forgets_just_the_lattice():
    vectors = torch.tensor([[2, 4, 0], [6, 6, 0], [8, 10, 0]])
    A = LatticeQuotient(vectors)
    assert list(map(repr, A.parts)) == ["Z", "Z/2", "Z/6"]
    assert not A.project(vectors).any()
    a = A.sample(50)
    assert torch.equal(A.project(A.lift(a)), a)


@pytest.mark.parametrize("name", ["R", "C^2", "Z", "Z^3", "Z/12", "R/Z", "Z^2 + Z/2", "R + R"])
def test_names_print_back(name):
    assert repr(as_group(name)) == name
    assert as_group(name) == as_group(name.replace(" ", ""))


@pytest.mark.parametrize("name", ["", "Q", "Z/1", "Z/0", "Z/-2", "R^0", "Z +", "Z/2.5", "Z/2^2"])
def test_other_names_are_refused(name):
    with pytest.raises(ValueError, match=r"Expected a group|at least"):
        as_group(name)

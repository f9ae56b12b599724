from itertools import product

import flint
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from torch_gtsp.linalg import SparseMatrix
from torch_gtsp.linalg.exact.integer import integer_kernel, rows_of, smith_form, solve_integer


@st.composite
def matrices(draw, most):
    rows, columns = draw(st.integers(1, most)), draw(st.integers(1, most))
    entries = st.sampled_from(draw(st.sampled_from([range(-9, 10), [0, 0, 0, 2, -3, 4, 6, 10]])))
    listed = draw(st.lists(entries, min_size=rows * columns, max_size=rows * columns))
    return torch.tensor(listed).reshape(rows, columns)


def invariant_factors(a):
    # Older FLINTs can run for hours on a matrix that is singular or not square.
    core = flint.fmpz_mat(a.tolist())
    for _ in range(2):
        core = flint.fmpz_mat([row for row in core.hnf().tolist() if any(row)]).transpose()
    diagonal = core.snf()
    return [int(diagonal[i, i]) for i in range(core.nrows())]


def all_vectors(size, n):
    return torch.tensor(list(product(range(n), repeat=size)), dtype=torch.long).T


@settings(max_examples=100)
@given(matrices(7))
def test_over_the_integers_flint_agrees(a):
    matrix, factors = SparseMatrix.convert(a), invariant_factors(a)
    assert list(smith_form(matrix).row_divisors().values()) == factors
    kernel = integer_kernel(matrix).to_torch().to_dense()
    assert not (a @ kernel).any()
    # Factors of one show that no multiple has been taken for a generator.
    assert invariant_factors(kernel) == [1] * (a.shape[1] - len(factors))
    b = a @ torch.randint(-5, 6, (2, a.shape[1], 3))
    assert torch.equal(a @ solve_integer(matrix, b), b)
    b = torch.randint(-5, 6, (len(a), 1))
    solvable = invariant_factors(torch.cat([a, b], dim=1)) == factors
    assert (solve_integer(matrix, b) is not None) == solvable


@settings(max_examples=100)
@given(matrices(3), st.sampled_from([2, 4, 5, 6, 9, 12]))
def test_modulo_n_enumeration_agrees(a, n):
    matrix, images = SparseMatrix.convert(a), a @ all_vectors(a.shape[1], n) % n
    kernel = integer_kernel(matrix, n)
    spanned = kernel @ all_vectors(kernel.shape[1], n) % n
    assert not (a @ spanned % n).any()
    assert len(spanned.T.unique(dim=0)) == (images == 0).all(0).sum()
    assert torch.equal(a @ solve_integer(matrix, images, n) % n, images)
    for b in torch.randint(n, (5, len(a))):
        assert (solve_integer(matrix, b, n) is not None) == (b == images.T).all(1).any()


@pytest.mark.parametrize("shape", [(30, 30), (26, 40), (40, 26)])
def test_a_dense_remainder(shape):
    a = 2 * torch.randint(-3, 4, shape)
    matrix = SparseMatrix.convert(a)
    form = smith_form(matrix)
    assert list(form.row_divisors().values()) == invariant_factors(a)

    def dense(rows, size):
        return flint.fmpz_mat(
            [[rows.get(i, {}).get(j, 0) for j in range(size)] for i in range(size)]
        )

    m, n = shape
    rows, columns = (rows_of(torch.eye(size, dtype=torch.long)) for size in shape)
    left, right = dense(form.left(rows), m), dense(form.right(columns), n)
    diagonal = (left * flint.fmpz_mat(a.tolist()) * right).tolist()
    found = [(i, j, diagonal[i][j]) for i in range(m) for j in range(n) if diagonal[i][j]]
    assert found == sorted(form.pivots)
    assert dense(form.left_inverse(rows), m) * left == dense(rows, m)
    assert dense(form.left_transpose(rows), m) == left.transpose()
    assert dense(form.right_inverse_transpose(columns), n).transpose() * right == dense(columns, n)


def test_an_answer_beyond_int64_is_an_error():
    chain = torch.eye(70, dtype=torch.long) - 2 * torch.eye(70, dtype=torch.long).roll(1, 1).triu()
    with pytest.raises(OverflowError, match="int64"):
        solve_integer(SparseMatrix.convert(chain), torch.ones(70, dtype=torch.long))

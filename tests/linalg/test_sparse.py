import pytest
import torch
from torch.testing import assert_close

from torch_gtsp.linalg import SparseMatrix


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.complex64, torch.int64])
@pytest.mark.parametrize("shape", [(5,), (5, 1), (5, 3), (2, 4, 5, 3), (5, 0)])
def test_product_equals_the_dense_one(dtype, shape):
    matrix = torch.randint(-2, 3, (4, 5))
    x = torch.randint(-9, 9, shape).to(dtype) * (1 + 2j if dtype.is_complex else 1)
    assert_close(SparseMatrix.convert(matrix) @ x, matrix.to(dtype) @ x)


def test_integer_sums_are_exact_up_to_the_limit_and_an_error_past_it():
    matrix = SparseMatrix.convert([[1, 1, -1]])
    assert (matrix @ torch.tensor([2**62, 2**62, 1])).item() == 2**63 - 1
    with pytest.raises(OverflowError):
        matrix @ torch.tensor([2**62, 2**62, 0])


@pytest.mark.parametrize("size", [5, 60])
def test_transposing_stacking_and_scaling_agree_with_dense_matrices(size):
    dense = torch.randint(-1, 2, (size, size + 1))
    matrix, left, right = SparseMatrix.convert(dense), torch.rand(size), torch.rand(size + 1)
    assert torch.equal(matrix.T.to_torch().to_dense(), dense.T)
    assert matrix.T.T is matrix
    assert torch.equal(SparseMatrix.stack([matrix] * 2).to_torch().to_dense(), dense.repeat(2, 1))
    assert torch.equal(
        matrix.scaled(left, right).to_torch().to_dense(), left[:, None] * dense * right
    )


@pytest.mark.parametrize("channels", [1, 3])
def test_autocast_leaves_the_product_precise(channels):
    matrix, x = SparseMatrix.convert(torch.randint(-1, 2, (5, 6))), torch.randn(6, channels)
    with torch.autocast("cpu", dtype=torch.bfloat16):
        product = matrix @ x
    assert torch.equal(product, matrix @ x)

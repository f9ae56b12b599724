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

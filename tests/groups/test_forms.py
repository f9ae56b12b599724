import pytest
import torch
from torch.testing import assert_close

from torch_gtsp.groups import PolynomialForms
from torch_gtsp.topology import boundary, delaunay_complex


@pytest.mark.parametrize("degree", [0, 1, 3])
@pytest.mark.parametrize(("n", "k"), [(1, 0), (2, 0), (2, 1), (3, 1), (3, 2), (4, 3)])
def test_stokes_theorem_on_any_chain(n, k, degree):
    points = torch.rand(n + 4, n, dtype=torch.float64)
    X, A = delaunay_complex(points), PolynomialForms(n, k, degree)
    form, chain = A.sample(), torch.randint(-3, 4, (X.shape[k + 1],))

    def integrals(space, x):
        on_cells = space.pullback(x, points[X.vertices(space.k)])
        return PolynomialForms(space.k, space.k, space.degree).integral(on_cells)

    inside = (chain * integrals(A.d.target, A.d(form))).sum()
    assert_close(inside, (boundary(chain, X, k + 1) * integrals(A, form)).sum())
    assert (abs(inside) > 1e-6) == (degree > 0)


@pytest.mark.parametrize("k", [0, 1])
def test_d_twice_is_zero(k):
    A = PolynomialForms(3, k, 4)
    assert A.d.matrix.any()
    assert not (A.d.target.d.matrix @ A.d.matrix).any()


def test_known_values():
    A, points = PolynomialForms(2, 1, 3), torch.rand(30, 2, dtype=torch.float64)
    x, y = points.T
    form = A.fit(points, torch.stack([x * y, x**2 * y], dim=1))
    assert_close(A.d.target.evaluate(A.d(form), points)[:, 0], 2 * x * y - x)
    # Over the triangle, x^a y^b integrates to a! b! / (a + b + 2)!.
    assert A.d.target.integral(A.d(form)) == pytest.approx(2 / 24 - 1 / 6)
    assert A.norm(form) ** 2 == pytest.approx(4 / 720 + 48 / 40320)
    with pytest.raises(ValueError, match="Only 2-forms"):
        A.integral(form)

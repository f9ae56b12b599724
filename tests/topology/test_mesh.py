import math

import pytest
import torch
from scipy.spatial import ConvexHull
from torch.testing import assert_close
from torch_geometric.data import Batch, Data

from torch_gtsp import hodge, hodge_decompose, nn
from torch_gtsp.pyg import ToComplex
from torch_gtsp.topology import mesh_complex


def sphere(count):
    index = torch.arange(count).double()
    z, turn = 1 - (2 * index + 1) / count, index * math.pi * (3 - 5**0.5)
    pos = torch.stack([(1 - z * z).sqrt() * turn.cos(), (1 - z * z).sqrt() * turn.sin(), z], 1)
    return pos, torch.from_numpy(ConvexHull(pos).simplices).T


def grid(n, wraps=False):
    i, j = torch.cartesian_prod(*[torch.arange(n if wraps else n - 1)] * 2).T
    a, b, c, d = ((i + di) % n * n + (j + dj) % n for di, dj in [(0, 0), (1, 0), (1, 1), (0, 1)])
    pos = torch.cartesian_prod(*[torch.arange(n).double()] * 2)
    return pos, torch.cat([torch.stack([a, b, c]), torch.stack([a, c, d])], 1)


def helmholtz_errors(count):
    pos, face = sphere(count)
    X, (x, y, z) = mesh_complex(pos, face), pos.T
    slopes = torch.stack([y, x, 0 * z], 1), torch.stack([z, 0 * z, x + 1], 1)
    gradient = slopes[0] - pos * (slopes[0] * pos).sum(1, True)
    curl = torch.linalg.cross(pos, slopes[1])
    parts = hodge_decompose(nn.Flat()(gradient + curl, X, pos), X)
    pairs = (parts.gradient, gradient), (parts.curl, curl)
    return [float((nn.Sharp()(part, X, pos) - true).norm() / true.norm()) for part, true in pairs]


def test_a_field_on_a_sphere_splits_into_its_parts_better_as_the_mesh_is_refined():
    coarse, fine = helmholtz_errors(300), helmholtz_errors(2500)
    assert max(fine) < 0.01
    assert all(b < a / 2 for a, b in zip(coarse, fine, strict=True))


def test_the_spheres_eigenvalues():
    values = hodge.spectrum(mesh_complex(*sphere(2500)), 0, 9).values
    assert_close(values, torch.tensor([0.0, *[2] * 3, *[6] * 5]).double(), rtol=0.01, atol=1e-9)


@pytest.mark.filterwarnings("ignore:The mesh is not Delaunay")
def test_a_torus_has_two_harmonic_fields():
    angles, face = grid(10, wraps=True)
    u, v = (angles * math.pi / 5).T
    pos = torch.stack([(2 + v.cos()) * u.cos(), (2 + v.cos()) * u.sin(), v.sin()], 1)
    assert len(hodge.spectrum(mesh_complex(pos, face), kind="harmonic")) == 2


@pytest.mark.parametrize("padding", [0, 1])
def test_a_constant_field_on_a_grid_is_a_gradient_up_to_the_boundary(padding):
    pos, face = grid(6)
    pos = torch.nn.functional.pad(pos, (0, padding)).float()
    X, field = mesh_complex(pos, face), torch.tensor([2.0, -1, 0])[: 2 + padding].expand_as(pos)
    gradient = hodge_decompose(nn.Flat()(field, X, pos), X).gradient
    assert_close(nn.Sharp()(gradient, X, pos), field, atol=1e-3, rtol=0)


def test_gradients_reach_the_positions():
    pos, face = sphere(9)
    field = torch.randn_like(pos)

    def curl(pos):
        X = mesh_complex(pos, face)
        return nn.Sharp()(hodge_decompose(nn.Flat()(field, X, pos), X).curl, X, pos)

    assert torch.autograd.gradcheck(curl, pos.requires_grad_(), fast_mode=True)


def test_a_batch_of_meshes_equals_its_members():
    meshes = [sphere(12), sphere(20)]
    batch = Batch.from_data_list([ToComplex(geometry=True)(Data(pos=p, face=f)) for p, f in meshes])
    each = [nn.Flat()(p.cos(), mesh_complex(p, f), p) for p, f in meshes]
    assert_close(nn.Flat()(batch.pos.cos(), batch.complex, batch.pos), torch.cat(each))


def test_obtuse_triangles_warn_and_flat_ones_are_named():
    face = [[0, 1], [1, 0], [2, 3]]
    with pytest.warns(UserWarning, match="give 1 edge a negative cotangent"):
        mesh_complex([[0, 0], [4, 0], [2, 1], [2, -1]], face)
    with pytest.raises(ValueError, match=r"Face 1, on the nodes \[1, 0, 3\], has no area"):
        mesh_complex([[0, 0], [4, 0], [2, 3], [2, 0]], face)

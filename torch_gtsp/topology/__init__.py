"""Complexes: the core type, builders, products and subdivision."""

from torch_gtsp.topology.builders import (
    clique_complex,
    polygon_complex,
    reorient,
    ring_complex,
    with_outside_node,
)
from torch_gtsp.topology.complex import CellComplex, as_complex
from torch_gtsp.topology.convert import from_networkx, from_toponetx, to_networkx, to_toponetx
from torch_gtsp.topology.geometric import delaunay_complex, gabriel_complex
from torch_gtsp.topology.mesh import mesh_complex
from torch_gtsp.topology.products import product
from torch_gtsp.topology.signals import boundary, coboundary, norm, path_flow
from torch_gtsp.topology.spaces import circle, klein_bottle, projective_plane, sphere, torus

__all__ = [
    "CellComplex",
    "as_complex",
    "boundary",
    "circle",
    "clique_complex",
    "coboundary",
    "delaunay_complex",
    "from_networkx",
    "from_toponetx",
    "gabriel_complex",
    "klein_bottle",
    "mesh_complex",
    "norm",
    "path_flow",
    "polygon_complex",
    "product",
    "projective_plane",
    "reorient",
    "ring_complex",
    "sphere",
    "to_networkx",
    "to_toponetx",
    "torus",
    "with_outside_node",
]

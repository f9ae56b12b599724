"""The complexes that everything is timed on. Each call gives a new one, with nothing cached."""

import functools

import networkx as nx
import numpy as np
import torch
from scipy.spatial import Delaunay

from torch_gtsp import CellComplex
from torch_gtsp.topology import from_networkx


@functools.cache
def triangles(edges):
    """The Delaunay triangles of random points. The points are in no helpful order."""
    points = np.random.default_rng(0).random((edges // 3 + 10, 2))
    return Delaunay(points).simplices.astype(np.int64)


def mesh(edges):
    return CellComplex.from_simplices(triangles(edges))


def roads():
    """The 39,018 links of the Chicago region, with the triangles filled."""
    return CellComplex.from_edge_index(_road_links(), fill_triangles=True)


def hubs(edges):
    """A graph grown by preferential attachment, with its triangles filled."""
    return from_networkx(_scale_free(edges), fill_triangles=True)


def wheel(degree):
    """One hub joined to every node of a ring, with the triangles filled."""
    rim = torch.arange(degree)
    return CellComplex.from_simplices(torch.stack([0 * rim, 1 + rim, 1 + (rim + 1) % degree], 1))


def small_meshes(count):
    """Meshes of 10 to 40 nodes, the size of molecules."""
    random = np.random.default_rng(0)
    clouds = (random.random((size, 2)) for size in random.integers(10, 41, count))
    return [CellComplex.from_simplices(Delaunay(points).simplices) for points in clouds]


def label(name, X):
    return f"{name}, {float(f'{X.shape[1]:.2g}'):,.0f} edges"


@functools.cache
def _scale_free(edges):
    return nx.powerlaw_cluster_graph(edges // 3 + 3, 3, 0.3, seed=0)


@functools.cache
def _road_links():
    from torch_gtsp.data.datasets import tntp

    return tntp("chicago_regional").edge_index

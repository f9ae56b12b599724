"""Citations of the papers that authors wrote together."""

from __future__ import annotations

from typing import IO, Any

import numpy as np
import torch
from torch import Tensor

from torch_gtsp.data.datasets.cache import Upstream
from torch_gtsp.data.datasets.pickles import load_plain
from torch_gtsp.data.flows import Flows, Provenance
from torch_gtsp.errors import whole_number
from torch_gtsp.topology import CellComplex

_PROVENANCE = Provenance(
    source="stefaniaebli/simplicial_neural_networks, from the Semantic Scholar corpus.",
    credit="Ebli, Defferrard and Spreemann, Simplicial Neural Networks, 2020.",
    terms="Non-commercial use, under the terms of the Semantic Scholar corpus.",
)
_COCHAINS = Upstream(
    "coauthorship/150250_cochains.npy",
    "stefaniaebli/simplicial_neural_networks/094c0f00834a7b1daab6a0cb31be33b168fd38c1"
    "/data/s2_3_collaboration_complex/150250_cochains.npy",
    "d583d5ec7a151d819081d481394f46e345bb5a6d119650f339360605ca37f516",
)
_TOP_DIMENSION = 10


def coauthorship(k: int = 1) -> Flows:
    """A static table of counts: how often the joint papers of ``k + 1`` authors were cited.

    Unless ``k`` is 1, it comes with its complex, up to the cells that the k-cells bound.
    """
    if whole_number(k, "k", 0, _TOP_DIMENSION - 1) != 1:
        X, citations = coauthorship_complex(k + 1)
        return Flows.from_matrix(citations[k], X, provenance=_PROVENANCE, k=k)
    X, citations = coauthorship_complex(1)
    return Flows.from_matrix(citations[1], X.edge_index.contiguous(), provenance=_PROVENANCE)


def coauthorship_complex(dim: int = 2) -> tuple[CellComplex, list[Tensor]]:
    """The sets of up to ``dim + 1`` coauthors, and the citations on them, one tensor a dimension.

    Its nodes and edges are those of ``coauthorship``, in the same order. Three authors bound
    a triangle only if all three wrote one paper.
    """
    dim = whole_number(dim, "dim", 1, _TOP_DIMENSION)
    with _COCHAINS.fetch().open("rb") as file:
        cochains = load_cochains(file)[: dim + 1]
    number = {author: i for i, author in enumerate(sorted(min(one) for one in cochains[0]))}
    levels = [
        sorted((sorted(map(number.__getitem__, team)), count) for team, count in cochain.items())
        for cochain in cochains
    ]
    X = CellComplex.from_simplices(team for level in levels for team, _ in level)
    return X, [torch.tensor([int(count) for _, count in level]) for level in levels]


def load_cochains(file: IO[bytes]) -> list[dict[frozenset[Any], Any]]:
    """Read a pickled array of dictionaries, refusing any class that they have no need of."""
    np.lib.format.read_magic(file)
    np.lib.format.read_array_header_1_0(file)
    return list(load_plain(file))

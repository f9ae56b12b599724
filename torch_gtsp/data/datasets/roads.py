"""Equilibrium traffic on the road networks of the TNTP collection."""

from __future__ import annotations

import re
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import torch

from torch_gtsp.data.datasets.cache import Upstream, cache_folder
from torch_gtsp.data.flows import Flows, Provenance
from torch_gtsp.data.tables import read_table
from torch_gtsp.errors import InputError

_PROVENANCE = Provenance(
    source="bstabler/TransportationNetworks. The flows are a model's equilibrium, not counts.",
    credit="Transportation Networks for Research Core Team.",
    terms="Academic use, with citation.",
)
_REPOSITORY = "bstabler/TransportationNetworks/d1639b4ef218c17928ba573e806ddf8ba5e7ae6d"
_FOLDERS = {"ChicagoSketch": "Chicago-Sketch", "ChicagoRegional": "chicago-regional"}
_CHECKSUMS = {
    "Anaheim_flow": "eecd21c2a908b6a1c6729045ea260e96df1de026f05281d341fc281f2552cebe",
    "Anaheim_net": "99933b415e9500b13907829c37a43cfa9141714fad5af279081e28e5f9356f9a",
    "Barcelona_flow": "cee8df9f7930e52d5779aa6d3c14b25bcede54582c827971b5b5b3fe2f6aa345",
    "Barcelona_net": "74ea13010beca70c641417c38bc900d6d7a2a600f23f18f76e417f7090c69bbd",
    "ChicagoRegional_flow": "b4cbc629a5796fdb93af7ff59c8bf06abd6dea256ae82cfc0e96a277c5f6e15e",
    "ChicagoRegional_net": "5134323ddb0a664d0265e45226250a55c6ce45055f7b4dd85638a7a1847bb0c2",
    "ChicagoRegional_node": "b993d56798822d3efe81db302d5b424274f63ac796c5a5ece0b445e5af13bbfe",
    "ChicagoSketch_flow": "068ee541d0e4d06e1e829bebc629ecf18c0f1eaf3b8239aff82de7ac3631370b",
    "ChicagoSketch_net": "4396bff6101cb5ad3edaf0eb5b9aec051055cb7f0d85be907d24b43f98bf0027",
    "ChicagoSketch_node": "21e7f3a0f033ad731ba9e7424607fcddea105c0fb3571410307839d3972393f1",
    "SiouxFalls_flow": "5d0b83a22ecc3ce79dabb2b2972162b78c5eda571dcb5b3687429d8397654fee",
    "SiouxFalls_net": "ace99b24cec69c273ff0cf3d6d074110177f0cc0ae24b0c7a9f4f4cb5e27635c",
    "SiouxFalls_node": "91c0b954dcfc6f6f08f48de1ce9d245261f5188a33aef76acf3ce1fff0809969",
}


def tntp(city: str = "anaheim", net: bool = False) -> Flows:
    """A static table of vehicles on each link, with its capacity, length and type as features.

    Args:
        city: ``anaheim``, ``barcelona``, ``chicago_sketch``, ``chicago_regional`` or
            ``sioux_falls``. Any other, such as ``winnipeg``, is read from a copy in the cache,
            and has features if its ``_net`` file is there too.
        net: Whether to replace the links between two nodes by one edge, from the lower number to
            the higher, that carries their net flow. It has the features of the first of them.
    """
    if not isinstance(net, bool):
        raise InputError(f"net must be true or false, but is {net!r}.")
    name = "".join(word[0].upper() + word[1:] for word in re.findall(r"[^\W_]+", str(city)))
    if f"{name}_flow" in _CHECKSUMS:
        path = _upstream(name, "flow").fetch()
    elif not (path := cache_folder() / "tntp" / f"{name}_flow.tntp").is_file():
        raise InputError(
            "The cities that can be downloaded are anaheim, barcelona, chicago_sketch, "
            f"chicago_regional and sioux_falls. For {city}, save its flow file from "
            f"github.com/bstabler/TransportationNetworks as {path}"
        )
    flows = replace(_read(name, path), provenance=_PROVENANCE)
    if f"{name}_node" in _CHECKSUMS:
        places = pd.read_csv(_upstream(name, "node").fetch(), sep=r"\s+", index_col=0)
        rows = places.loc[[int(node) for node in flows.nodes], ["X", "Y"]]
        flows = replace(flows, positions=torch.tensor(rows.to_numpy(float).copy()))
    return _netted(flows) if net else flows


def _read(city: str, path: Path) -> Flows:
    """The flow file's ``Cost`` is computed from the flow, so it is never a feature."""
    links = path.with_name(f"{city}_net.tntp")
    if f"{city}_net" in _CHECKSUMS:
        try:
            _upstream(city, "net").fetch()
        except InputError as error:
            if links.is_file():
                raise
            # A cache that an earlier release filled lacks this file, and has to work offline.
            warnings.warn(f"The links come without features. {error}", stacklevel=3)
    if not links.is_file():
        return read_table(path, features="none").flows
    flows = read_table(path, edges=links, features="capacity,length,link_type").flows
    columns = dict(flows.edge_features or {})
    kinds = pd.Series(np.asarray(columns["link_type"]), dtype="category")
    return flows.with_features(columns | {"link_type": kinds})


def _upstream(city: str, part: str) -> Upstream:
    file = f"{city}_{part}.tntp"
    address = f"{_REPOSITORY}/{_FOLDERS.get(city, city)}/{file}"
    return Upstream(f"tntp/{file}", address, _CHECKSUMS[f"{city}_{part}"])


def _netted(flows: Flows) -> Flows:
    (source, target), count = flows.edge_index, len(flows.nodes)
    keys = source.minimum(target) * count + source.maximum(target)
    pairs, edge = keys.unique(return_inverse=True)
    signed = torch.where(source <= target, flows.value, -flows.value)
    first = edge.new_full(pairs.shape, len(edge)).scatter_reduce(0, edge, flows.edge, "amin")
    return replace(
        flows,
        edge_features=flows.edge_features and flows.edge_features.take(first),
        edge_index=torch.stack([pairs // count, pairs % count]),
        edge=torch.arange(len(pairs)),
        value=signed.new_zeros(len(pairs)).index_add_(0, edge, signed),
    )

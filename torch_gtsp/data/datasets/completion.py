"""The two flow completion benchmarks of Silva et al. (2021), whose edges have features."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from torch_gtsp.data.datasets.cache import Upstream
from torch_gtsp.data.datasets.pickles import load_plain
from torch_gtsp.data.flows import Flows, Provenance

_PROVENANCE = Provenance(
    source="The flow completion benchmarks, as copied in francescoseccamonte/bilevelflow.",
    credit="Silva et al., ICLR 2021.",
    terms="Cite the paper. The copy is under the Apache 2.0 licence.",
)
_FOLDER = "francescoseccamonte/bilevelflow/517177b54e8795f31535a4a844b7e69fd71ab648/data"
_CHECKSUMS = {
    "features_power.pkl": "ceba59875f81d44bca70a14bdf347cea6701d20e7d6742ecee1fb22bafd0a1de",
    "features_traffic.pkl": "03ced53397af4d1ca29088301ff816d7cc7ce18e84cf7d11b5b84e33e5d39ca8",
    "flows_power.pkl": "ff105a6c02a051fb40acafe9db4e4cadf51be9fed82f588695185b68522d4092",
    "flows_traffic.pkl": "61ca0e720fb25fdb72fe7af5ca9700e2e3faab675596abd8760227d896721913",
    "power_net.csv": "f76825bfc2e8ac2abf744f8a6a5ba3e3bf0469349dbc3fb13757e60c2b9b1c74",
    "traffic_net.csv": "821437c0809b8dbd231af15a87071a3970ffb1103e09984454379d0d5824f24c",
}


def la_traffic() -> Flows:
    """A static table of traffic on 7,498 roads of Los Angeles, of which 2,878 have a meter.

    The 18 edge features have no names upstream, and are called ``feature_1`` and so on.
    """
    return _benchmark("traffic")


def eu_power() -> Flows:
    """A static table of power on 2,729 edges of the European grid, each pointing with its flow.

    The 14 edge features have no names upstream, and are called ``feature_1`` and so on.
    """
    return _benchmark("power")


def _benchmark(name: str) -> Flows:
    edges = pd.read_csv(_upstream(f"{name}_net.csv").fetch(), header=None, dtype=str).to_numpy()
    flows, features = _by_edge(f"flows_{name}.pkl"), _by_edge(f"features_{name}.pkl")
    ends, nodes = pd.factorize(edges.ravel())
    columns = np.stack([features[a, b] for a, b in edges], axis=1)
    return Flows.from_matrix(
        [flows.get((a, b)) for a, b in edges],
        ends.reshape(-1, 2).T.copy(),
        nodes=nodes,
        provenance=_PROVENANCE,
        edge_features={f"feature_{at}": column for at, column in enumerate(columns, 1)},
    )


def _by_edge(file: str) -> dict[tuple[str, str], Any]:
    with _upstream(file).fetch().open("rb") as opened:
        return dict(load_plain(opened))


def _upstream(file: str) -> Upstream:
    return Upstream(f"flow_completion/{file}", f"{_FOLDER}/{file}", _CHECKSUMS[file])

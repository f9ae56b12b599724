"""Q-Traffic: speeds on the roads of Beijing, from the user's own copy."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch

from torch_gtsp.data.datasets.cache import cache_folder
from torch_gtsp.data.flows import Flows, Provenance
from torch_gtsp.data.output import as_path
from torch_gtsp.data.tables import limits
from torch_gtsp.data.tables.sheet import Floats
from torch_gtsp.errors import InputError, whole_number

_PROVENANCE = Provenance(
    source="The Q-Traffic dataset, from Baidu.",
    credit="Liao et al., Deep Sequence Learning with Auxiliary Information for Traffic "
    "Prediction, 2018.",
    terms="Request it from Baidu, and keep to the terms that come with it.",
)
_START, _STEP_SECONDS, _STEPS = pd.Timestamp("2017-04-01"), 900, 5856
_FORWARDS_ONLY, _BACKWARDS_ONLY = 2, 3
_ROWS_AT_ONCE = 2_000_000


def qtraffic(
    path: str | os.PathLike[str] | None = None,
    links: int = 500,
    steps: int = 1344,
    center: int | None = None,
) -> Flows:
    """Speeds in km/h every 15 minutes, on the links nearest to one link.

    An edge points the way that traffic goes. A two-way link gives two edges with the same speed.

    Args:
        path: The folder with ``road_network_sub-dataset`` and ``traffic_speed_sub-dataset``.
            The default is ``qtraffic`` in the cache.
        links: How many links to take, at most, by their distance in links from ``center``.
        steps: How many steps from the start. The default is two weeks.
        center: The id of a link. The default is the first link with a speed.
    """
    links = whole_number(links, "links", 1)
    steps = whole_number(steps, "steps", 1, _STEPS)
    folder = cache_folder() / "qtraffic" if path is None else as_path(path)
    network, speeds = (_find(folder, name) for name in ("road_network", "traffic_speed"))
    with _explained(speeds, "lines of 'link id, step, speed'"):
        first = pd.read_csv(speeds, sep=_separator(speeds), header=None, nrows=1).iat[0, 0]
    center = first if center is None else center
    with _explained(network, "tab-separated link_id, width, direction, snodeid and enodeid"):
        roads = _read_roads(network)
    if center not in roads.index:
        raise InputError(f"{network} has no link {center}. Choose another with center=ID.")
    roads = _nearest(roads, center, links)
    limits.check_shape(steps, len(roads))
    with _explained(speeds, "lines of 'link id, step, speed'"):
        matrix = _read_speeds(speeds, roads.index, steps)

    forwards = np.flatnonzero(roads["direction"] != _BACKWARDS_ONLY)
    backwards = np.flatnonzero(roads["direction"] != _FORWARDS_ONLY)
    pairs = roads[["start", "end"]].to_numpy()
    nodes, ends = np.unique([*pairs[forwards], *pairs[backwards, ::-1]], return_inverse=True)
    return Flows.from_matrix(
        torch.tensor(matrix[:, [*forwards, *backwards]]),
        torch.tensor(ends.reshape(-1, 2)).T.contiguous(),
        int(_START.timestamp()) + _STEP_SECONDS * torch.arange(steps),
        nodes=tuple(map(str, nodes)),
        dated=True,
        provenance=_PROVENANCE,
    )


def _find(folder: Path, part: str) -> Path:
    for ending in ("", ".v2"):
        name = f"{part}_sub-dataset{ending}"
        for path in (folder / name, folder / f"{part}_sub-dataset" / name):
            if path.is_file():
                return path
    raise InputError(
        f"Q-Traffic can't be downloaded. Request it from Baidu, and put {part}_sub-dataset "
        f"in {folder}, or name its folder with dataset.path=FOLDER."
    )


@contextmanager
def _explained(path: Path, expected: str) -> Iterator[None]:
    try:
        yield
    except (OSError, ValueError, OverflowError) as error:
        raise InputError(f"{path}: Expected {expected}. {error}") from error


def _read_roads(path: Path) -> Any:
    roads = pd.read_csv(path, sep="\t", header=None, usecols=[0, 2, 3, 4], dtype=str)
    roads.columns = ["link", "direction", "start", "end"]
    roads = roads[roads["link"].str.strip() != "link_id"].astype(np.int64)
    return roads.drop_duplicates("link").set_index("link")


def _nearest(roads: Any, center: int, count: int) -> Any:
    taken = roads.loc[[center]]
    while len(taken) < count:
        nodes = taken[["start", "end"]].to_numpy().ravel()
        touching = roads["start"].isin(nodes) | roads["end"].isin(nodes)
        ring = roads[touching & ~roads.index.isin(taken.index)]
        if ring.empty:
            break
        taken = pd.concat([taken, ring])
    return taken.iloc[:count]


def _separator(path: Path) -> str:
    """Copies differ in whether a comma stands before the space."""
    with path.open("rb") as file:
        return "," if b"," in file.readline(1000) else r"\s+"


def _read_speeds(path: Path, links: Any, steps: int) -> Floats:
    """The file has gigabytes, so it is read in pieces."""
    matrix = np.full((steps, len(links)), np.nan)
    types = {"link": np.int64, "step": np.int64, "speed": np.float64}
    with pd.read_csv(
        path,
        sep=_separator(path),
        names=list(types),
        dtype=types,
        skipinitialspace=True,
        chunksize=_ROWS_AT_ONCE,
    ) as pieces:
        for piece in pieces:
            column = links.get_indexer(piece["link"])
            wanted = (column >= 0) & piece["step"].between(0, steps - 1).to_numpy()
            matrix[piece["step"][wanted], column[wanted]] = piece["speed"][wanted]
    return np.where(np.isfinite(matrix), matrix, np.nan)

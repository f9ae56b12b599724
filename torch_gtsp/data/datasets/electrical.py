"""Currents in circuits of resistors, diodes and one voltage source."""

from __future__ import annotations

import json
import os
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from torch_gtsp.data.datasets.cache import cache_folder
from torch_gtsp.data.flows import Flows, Provenance
from torch_gtsp.data.output import as_path
from torch_gtsp.errors import InputError, whole_number

_REPOSITORY = "https://github.com/dfuchsgruber/magnetic_edge_gnn"
_COMMIT, _FOLDER = "4387c324109df8df85d5cad8b33367ebce781c8d", "data/electrical-circuits/v1"
_PROVENANCE = Provenance(
    source="dfuchsgruber/magnetic_edge_gnn, simulated in LTspice.",
    credit="Fuchsgruber, Postuvan, Günnemann and Geisler, ICLR 2025.",
    terms="MIT licence.",
    notes=("Circuits in which no current flows are left out.",),
)
_COLUMNS = "row", "col", "components", "resistances", "edge_voltage", "edge_current"
# Shockley's law for a small silicon diode, and a leak that defines a cut-off node's voltage.
_SATURATION_AMPERES, _THERMAL_VOLTS, _LEAK_SIEMENS = 2.5e-9, 0.045, 1e-9
_DIODE_SHARE = 0.2

_Array = NDArray[np.float64]


def circuits(path: str | os.PathLike[str] | None = None) -> list[Flows]:
    """The 197 circuits of the EIGN benchmark, each a static table of currents in amperes.

    The edge features are ``resistance`` in ohms, ``diode``, which is 1 on a diode that conducts
    along its edge, and ``voltage``, by which the source raises the potential along its edge. Each
    is 0 on the other kinds of part.

    Args:
        path: The folder of JSON files. The default is ``circuits`` in the cache.
    """
    folder = cache_folder() / "circuits" if path is None else as_path(path)
    files = sorted(folder.glob("*.json"))
    if not files:
        raise InputError(
            f"There are no circuits in {folder}. They are 203 small files: clone {_REPOSITORY}, "
            f"check out {_COMMIT}, and copy the contents of {_FOLDER} there, or give it as path."
        )
    return [flows for flows in map(_read, files) if flows.value.any()]


def _read(file: Path) -> Flows:
    try:
        table = json.loads(file.read_bytes())
        tail, head, kind, ohms, volts, amperes = (
            np.array([table[name][part] for part in table["row"]]) for name in _COLUMNS
        )
        # The voltages across the other parts would give the currents away.
        features = np.where(kind == "r", ohms, 0), kind == "d", np.where(kind == "v", volts, 0)
        return _circuit(np.stack([tail, head]), amperes, np.array(features, float), _PROVENANCE)
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(
            f"{file} is not a circuit: expected JSON with the columns {', '.join(_COLUMNS)}."
        ) from error


def random_circuits(count: int = 100, nodes: int = 8, seed: int = 0) -> list[Flows]:
    """Made-up circuits in the form of ``circuits``, which need no download.

    Each is a ring with chords, with resistors of 100 ohms to 10 kilohms and a source of 1 to 20
    volts. The diodes follow Shockley's law.

    Examples:
        >>> random_circuits(1)[0].edge_features.names
        ('resistance', 'diode', 'voltage')
    """
    count, nodes = whole_number(count, "count", 1), whole_number(nodes, "nodes", 4, 200)
    random, ring = np.random.default_rng(whole_number(seed, "seed", 0)), np.arange(nodes)
    made = []
    for _ in range(count):
        starts = random.permutation(nodes)[: nodes // 2]
        ends = starts + random.integers(2, nodes - 1, len(starts))
        edges = np.stack([np.r_[ring, starts], np.r_[ring + 1, ends] % nodes])
        edges = np.where(random.random(edges.shape[1]) < 0.5, edges, edges[::-1])
        ohms = np.power(10, random.uniform(2, 4, edges.shape[1]))
        diode, volts = random.random(len(ohms)) < _DIODE_SHARE, np.zeros(len(ohms))
        # The source's neighbours at one end are resistors, so that diodes never short it.
        diode[(edges == edges[0, 0]).any(0)] = False
        ohms[diode], ohms[0], volts[0] = 0, 0, random.uniform(1, 20)
        amperes = _simulate(edges, ohms, diode, volts[0])
        made.append(_circuit(edges, amperes, np.array([ohms, diode, volts]), None))
    return made


def _simulate(edges: _Array, ohms: _Array, diode: NDArray[np.bool_], volts: float) -> _Array:
    """The currents, by Newton's method on the nodes' potentials. Edge 0 is the source."""
    identity = np.eye(int(edges.max()) + 1)
    drops = identity[edges[0]] - identity[edges[1]]
    free = drops[0] == 0
    linear = np.divide(1, ohms, out=_LEAK_SIEMENS * diode, where=ohms > 0)
    potential, biases = volts * (drops[0] < 0), np.zeros(len(ohms))
    for _ in range(200):
        grown = diode * _SATURATION_AMPERES * np.exp(biases / _THERMAL_VOLTS)
        slopes = linear + grown / _THERMAL_VOLTS
        offsets = grown * (1 - biases / _THERMAL_VOLTS) - diode * _SATURATION_AMPERES
        inner = drops[:, free]
        imbalance = inner.T @ (offsets + slopes * (drops @ potential))
        potential[free] -= np.linalg.solve(inner.T @ (slopes[:, None] * inner), imbalance)
        # The exponential would overflow if a diode's voltage could rise faster than this.
        limit = np.maximum(biases, 0) + 2 * _THERMAL_VOLTS
        before, biases = biases, diode * np.minimum(drops @ potential, limit)
        if np.abs(biases - before).max() < 1e-7:
            break
    amperes: _Array = offsets + slopes * (drops @ potential)
    amperes[0] = -drops[:, edges[0, 0]] @ amperes
    return amperes


def _circuit(edges: _Array, amperes: _Array, features: _Array, origin: Provenance | None) -> Flows:
    named = dict(zip(("resistance", "diode", "voltage"), features, strict=True))
    return Flows.from_matrix(amperes, edges, provenance=origin, edge_features=named)

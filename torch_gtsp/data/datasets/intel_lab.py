"""Heat flow between the sensors of the Intel Berkeley Research Lab."""

from __future__ import annotations

import io
import os

import numpy as np
import pandas as pd
import torch

from torch_gtsp.data.datasets.cache import Upstream
from torch_gtsp.data.flows import Flows, Provenance
from torch_gtsp.data.tables.files.opening import read_bytes
from torch_gtsp.data.tables.sheet import Floats
from torch_gtsp.errors import InputError, whole_number
from torch_gtsp.topology import gabriel_complex

_PROVENANCE = Provenance(
    source="Intel Lab Data (db.csail.mit.edu/labdata); the 10-minute copy is from wooner49/sofia.",
    credit="Bodik, Hong, Guestrin, Madden, Paskin and Thibaux, Intel Berkeley Research Lab.",
    terms="Acknowledge the people who collected it.",
)
_READINGS = Upstream(
    "intel_lab/sensor.mat",
    "wooner49/sofia/c3d55cea86f71bd64407d755e707409dc9ed87cd/data/sensor.mat",
    "37a423fe8b93f8831c0270d78f178a5e7f1b121ab42492dcca886e9b503fe69d",
)
_POSITIONS = Upstream(
    "intel_lab/mote_locs.txt",
    "linsea423/Intel_Lab_Data/f46a8102e0ae93c98969e919c0b68897a202e0f3/mote_locs.txt",
    "3865c0263110c24c40e3377690cecaa552e0575cf56cdb9f5f8bd17130b6bf04",
)
_COPIED_MOTES = [mote for mote in range(1, 55) if mote not in (5, 28)]
_MOTES = [mote for mote in _COPIED_MOTES if mote != 15]
_START, _STEP_SECONDS, _STEPS = pd.Timestamp("2004-03-01"), 600, 2994
# A mote whose battery fails reads far outside this range, and the copy writes 0 for no reading.
_COLDEST, _HOTTEST = 5, 50


def heat(
    steps: int = 864, original: str | os.PathLike[str] | None = None, *, orient: bool = True
) -> Flows:
    """The drop in temperature along each edge, in °C a metre, every ten minutes.

    The network is the Gabriel graph of 51 motes. ``positions`` and ``lengths`` are in metres.

    Args:
        steps: How many steps from 1 March 2004. The default is six days.
        original: The lab's own ``data.txt.gz``, whose readings are then averaged over each step.
            By default a copy at ten-minute steps is downloaded.
        orient: Whether each edge points the way that heat flows on average, rather than to the
            mote with the higher number. That gives away the sign of any edge that is hidden whole.
    """
    if not isinstance(orient, bool):
        raise InputError(f"orient must be true or false, but is {orient!r}.")
    steps = whole_number(steps, "steps", 1, _STEPS)
    degrees = torch.tensor(_copy(steps) if original is None else _original(original, steps))
    places = {int(mote): (x, y) for mote, x, y in np.loadtxt(_POSITIONS.fetch()).tolist()}
    positions = torch.tensor([places[mote] for mote in _MOTES], dtype=torch.float64)
    a, b = edge_index = gabriel_complex(positions, fill_triangles=False).edge_index
    flow = (degrees[:, a] - degrees[:, b]) / (positions[a] - positions[b]).norm(dim=1)
    backwards = flow.nanmean(0) < 0 if orient else a > b
    return Flows.from_matrix(
        torch.where(backwards, -flow, flow),
        torch.where(backwards, edge_index.flip(0), edge_index),
        int(_START.timestamp()) + _STEP_SECONDS * torch.arange(steps),
        nodes=tuple(map(str, _MOTES)),
        dated=True,
        positions=positions,
        provenance=_PROVENANCE,
    )


def _copy(steps: int) -> Floats:
    from scipy.io import loadmat

    rows = [_COPIED_MOTES.index(mote) for mote in _MOTES]
    degrees = loadmat(_READINGS.fetch())["T"][rows, 0, :steps].T.astype(np.float64)
    return np.where((degrees >= _COLDEST) & (degrees <= _HOTTEST), degrees, np.nan)


def _original(path: str | os.PathLike[str], steps: int) -> Floats:
    columns = ["date", "time", "epoch", "mote", "degrees", "humidity", "light", "voltage"]
    try:
        # One space parts two fields, even if one is empty, and some lines stop early.
        text = io.BytesIO(read_bytes(path))
        log = pd.read_csv(text, sep=" ", names=columns, usecols=[0, 1, 3, 4], index_col=False)
        log = log[log["mote"].isin(_MOTES) & log["degrees"].between(_COLDEST, _HOTTEST)]
        when = pd.to_datetime(log["date"] + " " + log["time"], format="ISO8601")
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    except (ValueError, TypeError) as error:
        raise InputError(f"{path}: Expected lines of '{' '.join(columns)}'. {error}") from error
    step = (when - _START) // pd.Timedelta(seconds=_STEP_SECONDS)
    if not step.between(0, steps - 1).any():
        raise InputError(f"{path} has no temperature in the {steps} steps from {_START.date()}.")
    means = log["degrees"].groupby([step, log["mote"].astype(int)]).mean().unstack()
    return np.array(means.reindex(index=range(steps), columns=_MOTES), dtype=np.float64)

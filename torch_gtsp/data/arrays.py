"""The parts of ``Flows`` from whatever arrays a caller has, or an error that names the fault."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable
from datetime import date
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_gtsp.topology.simplices import as_indices


def real_numbers(given: Any, name: str, shape: tuple[int | None, ...] | None = None) -> Tensor:
    """Numbers as float64 on the CPU, with ``None`` as NaN. ``None`` in ``shape`` is any size."""
    if given.is_complex() if isinstance(given, Tensor) else np.iscomplexobj(given):
        raise TypeError(f"{name} must hold real numbers, but holds complex ones.")
    if isinstance(given, Tensor):
        numbers = given.detach().to("cpu", torch.float64)
    else:
        try:
            numbers = torch.from_numpy(np.array(given, dtype=np.float64))
        except (TypeError, ValueError) as error:
            raise TypeError(f"{name} must be an array of numbers: {error}") from error
    if shape is not None and not (
        numbers.dim() == len(shape)
        and all(size in (None, own) for size, own in zip(shape, numbers.shape, strict=True))
    ):
        expected = ", ".join("cells" if size is None else str(size) for size in shape)
        raise ValueError(f"{name} must be [{expected}], but is {list(numbers.shape)}.")
    return numbers


def times_of(given: Any, name: str, count: int) -> tuple[Tensor, bool]:
    """``count`` finite times, and whether they were dates, which become seconds since 1970."""
    dates = False
    if not isinstance(given, Tensor):
        array = np.asarray(given)
        dates = array.dtype.kind == "M" or isinstance(next(array.flat, None), date)
        if dates:
            import pandas as pd

            since = pd.to_datetime(array, utc=True) - pd.Timestamp(0, unit="s", tz="UTC")
            given = since / pd.Timedelta(seconds=1)
    times = real_numbers(given, name, (count,))
    if not times.isfinite().all():
        raise ValueError(f"{name} must be finite, but holds {times[~times.isfinite()][0]}.")
    return times, dates


def edge_list(given: Any) -> Tensor:
    """The ends of one or more edges, ``[2, edges]``."""
    ends = as_indices(given, "edge_index").cpu()
    if ends.dim() != 2 or len(ends) != 2 or ends.numel() == 0:
        raise ValueError(f"edge_index must be [2, edges], with an edge, but is {list(ends.shape)}.")
    return ends


def edge_numbers(given: Any, cells: int, edges: int) -> Tensor:
    """The edge of each of one or more cells."""
    edge = torch.as_tensor(given).cpu()
    if edge.shape != (cells,) or cells == 0:
        raise ValueError(
            f"edge and value must list the same cells, at least one, but their shapes are "
            f"{list(edge.shape)} and [{cells}]."
        )
    if edge.is_floating_point() or edge.min() < 0 or edge.max() >= edges:
        raise ValueError(
            f"edge must hold integers from 0 to {edges - 1}, but holds {edge.dtype} from "
            f"{edge.min()} to {edge.max()}."
        )
    return edge.long()


def node_names(given: Iterable[Any], ends: Tensor) -> tuple[str, ...]:
    """A plain string of its own for each node that ``ends`` uses."""
    names = tuple(map(str, given.tolist() if hasattr(given, "tolist") else given))
    if ends.max() >= len(names):
        raise ValueError(f"edge_index uses node {ends.max()}, but nodes names only {len(names)}.")
    if len(set(names)) < len(names):
        raise ValueError(f"Two nodes are named {Counter(names).most_common(1)[0][0]!r}.")
    return names


def repeated_cell(edge: Tensor, time: Tensor | None) -> int | None:
    """A cell with the same edge and time as another, if there is one."""
    time = torch.zeros(len(edge)) if time is None else time
    later = time.diff()
    if ((later > 0) | ((later == 0) & (edge.diff() > 0))).all():  # the usual order needs no sort
        return None
    order = edge.argsort(stable=True)
    order = order[time[order].argsort(stable=True)]
    again = order[1:][(time[order].diff() == 0) & (edge[order].diff() == 0)]
    return int(again[0]) if len(again) else None

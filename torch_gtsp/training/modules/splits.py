"""Dividing the observed cells between training, validation and test."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torch_gtsp.data import Flows, InputError, masks
from torch_gtsp.errors import InputTypeError
from torch_gtsp.models.holdout import gap_length, hold_out

Mask = Callable[..., Tensor]

_TEST_SHARE = 0.2  # for a mask that comes without a share


@dataclass(frozen=True)
class DataSplit:
    """Disjoint sets of observed cells, which together are all of them."""

    train: Tensor
    validation: Tensor
    test: Tensor


def as_graphs(flows: Flows | Sequence[Flows]) -> list[Flows]:
    """One ``Flows`` or several, as a list."""
    graphs = list(flows) if isinstance(flows, Sequence) else [flows]
    if not graphs:
        raise InputError("Expected at least one Flows, but the list is empty.")
    for graph in graphs:
        if not isinstance(graph, Flows):
            raise TypeError(
                f"Expected Flows, but got {type(graph).__name__}. impute() takes tables."
            )
    return graphs


def as_mask(mask: str | Mask) -> Mask:
    """A mask's name or function, as a function of the flows and a ``generator``."""
    if isinstance(mask, str) and mask not in masks.__all__:
        raise InputError(f"There is no mask {mask!r}. Choose from {', '.join(masks.__all__)}.")
    found: Mask = getattr(masks, mask) if isinstance(mask, str) else mask
    if not callable(found):
        raise InputTypeError(f"A mask must be a name or a function, but is {mask!r}.")
    share = inspect.signature(found).parameters.get("share")
    return partial(found, share=_TEST_SHARE) if share and share.default is share.empty else found


def split_graphs(graphs: Sequence[Flows], mask: Any, validation: Any, seed: int) -> list[DataSplit]:
    """Split each graph. The arguments are those of ``FlowDataModule``."""
    generator = torch.Generator().manual_seed(seed)
    tests, validations = _each(mask, graphs, "mask"), _each(validation, graphs, "validation")
    return [_split(*each, generator) for each in zip(graphs, tests, validations, strict=True)]


def _each(choice: Any, graphs: Sequence[Flows], name: str) -> Sequence[Any]:
    if isinstance(choice, str) or not isinstance(choice, Sequence):
        return [choice] * len(graphs)
    if len(choice) != len(graphs):
        raise InputError(f"{name} has {len(choice)} entries, but there are {len(graphs)} graphs.")
    return choice


def _split(flows: Flows, mask: Any, validation: Any, generator: torch.Generator) -> DataSplit:
    """The mask picks the test cells, and then validation cells of the same pattern."""
    # The mask is shown where the values are, but not what they are.
    whole = flows.with_values(torch.zeros_like(flows.value)).hide(~flows.observed)
    draw = None if mask is None or hasattr(mask, "shape") else as_mask(mask)
    cells = mask if draw is None else draw(whole, generator=generator)
    given = whole if cells is None else whole.hide(cells)
    if hasattr(validation, "shape"):
        rest = given.hide(validation)
    elif not (isinstance(validation, int | float) and 0 <= validation < 1):
        raise InputError(f"validation must be at least 0 and below 1, but is {validation!r}.")
    else:
        rest = given.hide(_more(given, draw, validation, generator)) if validation else given
    return DataSplit(
        rest.observed, given.observed & ~rest.observed, flows.observed & ~given.observed
    )


def _more(given: Flows, draw: Mask | None, share: float, generator: torch.Generator) -> Tensor:
    if draw is None or not {"share", "kwargs"} & inspect.signature(draw).parameters.keys():
        return hold_out(given, generator, share, gap_length(given))
    try:
        return draw(given, share=share, generator=generator)
    except InputError as error:
        raise InputError(
            "The mask leaves too few cells to keep some for validation. "
            "Lower mask.share, or set validation=0."
        ) from error

"""Layers that take a number of channels from their first input, when it is given as -1."""

from __future__ import annotations

from typing import Any, cast

import torch
from torch import nn
from torch.nn.modules.lazy import LazyModuleMixin
from torch.nn.parameter import is_lazy

from torch_gtsp._dispatch.tracing import untraced
from torch_gtsp.errors import whole_number
from torch_gtsp.groups import Group


def channel_count(value: Any, name: str, least: int = 1) -> int:
    """A number of channels, or -1 for one that the first input will tell."""
    return -1 if isinstance(value, int) and value == -1 else whole_number(value, name, least)


def parameter_dtype(group: Group, dtype: torch.dtype | None) -> torch.dtype:
    """The dtype of coefficients over a group, at the precision of ``dtype`` or of the default."""
    if group.dtype == torch.int64:
        if dtype not in (None, torch.int64):
            raise TypeError(f"Coefficients over {group} are torch.int64, but dtype is {dtype}.")
        return torch.int64
    dtype = dtype or torch.get_default_dtype()
    if not (dtype.is_floating_point or (dtype.is_complex and group.dtype.is_complex)):
        raise TypeError(f"Coefficients over {group} can't be {dtype}. Give a float dtype.")
    return torch.promote_types(dtype, torch.complex64) if group.dtype.is_complex else dtype


def new_parameter(
    *shape: int, device: Any = None, dtype: torch.dtype | None = None
) -> nn.Parameter:
    """A parameter with no values yet, and with no shape yet if any size is -1."""
    learned = dtype is None or dtype.is_floating_point or dtype.is_complex
    if -1 in shape:
        lazy: Any = nn.UninitializedParameter  # whose stub has another signature
        return cast(nn.Parameter, lazy(learned, device=device, dtype=dtype))
    return nn.Parameter(torch.empty(shape, device=device, dtype=dtype), requires_grad=learned)


class LazyChannels(LazyModuleMixin, nn.Module):
    """A layer whose parameters may wait for a first input, as those of ``nn.LazyLinear`` do.

    A subclass makes them with ``new_parameter``, ends its ``__init__`` with ``finish_init``, and
    writes ``materialize`` and a ``reset_parameters`` that does nothing while any is waiting.
    """

    def finish_init(self) -> None:
        """Draw the parameters if all have shapes, and drop the hooks that would wait for them."""
        if not self.has_uninitialized_params():
            for name in ("_initialize_hook", "_load_hook"):
                getattr(self, name).remove()
                delattr(self, name)
            self.reset_parameters()

    def materialize(self, *args: Any, **kwargs: Any) -> None:
        """Give each waiting parameter its shape, from the arguments of ``forward``."""
        raise NotImplementedError

    def reset_parameters(self) -> None:
        raise NotImplementedError

    def _replicate_for_data_parallel(self) -> Any:
        # The mixin refuses always, since torch's own lazy layers shed it once they have shapes.
        waiting = self.has_uninitialized_params()
        return (LazyModuleMixin if waiting else nn.Module)._replicate_for_data_parallel(self)

    def initialize_parameters(self, *args: Any, **kwargs: Any) -> None:
        if any(map(is_lazy, self.parameters(recurse=False))):
            with untraced():
                self.materialize(*args, **kwargs)
                self.reset_parameters()

"""Telling when PyTorch is tracing or transforming code, and stepping outside of that.

PyTorch has no public way to do either, so its private calls are all kept in this file.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.autograd import forward_ad
from torch.utils._python_dispatch import _disable_current_modes

from torch_gtsp._dispatch.eager import eager

_T = TypeVar("_T")
_F = TypeVar("_F", bound=Callable[..., Any])
UNTRACEABLE = (
    "torch.jit.trace would take this graph for a constant, and ignore any other. Build the complex "
    "before tracing, or give the layers the edge_index itself."
)
_MODES = torch._C._TorchDispatchModeKey


def is_traced() -> bool:
    """Whether a graph is being recorded, by ``torch.compile``, ``export`` or ``jit.trace``."""
    return torch.compiler.is_dynamo_compiling() or torch._C._is_tracing() or _is_faked()


def is_jit_traced() -> bool:
    """Whether ``torch.jit.trace`` is recording."""
    return not torch.compiler.is_dynamo_compiling() and torch._C._is_tracing()


def is_transformed() -> bool:
    """Whether code runs under ``torch.func`` or forward-mode differentiation."""
    if torch._C._are_functorch_transforms_active():
        return True
    if forward_ad._current_level < 0:
        return False
    return torch.compiler.is_dynamo_compiling() or torch._C._is_fwd_grad_enabled()


def values_are_hidden() -> bool:
    """Whether code may be unable to branch on the values of tensors."""
    return is_traced() or is_transformed()


def is_hidden(number: Tensor | float) -> bool:
    """Whether this is a tensor, on whose value code may be unable to branch."""
    return isinstance(number, Tensor) and values_are_hidden()


def _is_faked() -> bool:
    mode = torch._C._get_dispatch_mode
    return mode(_MODES.FAKE) is not None or mode(_MODES.PROXY) is not None


@contextmanager
def untraced() -> Iterator[None]:
    """Make plain tensors that are fit to keep: not fake, wrapped, traced or for inference only."""
    with ExitStack() as stack:
        if _is_faked():
            stack.enter_context(_disable_current_modes())
            stack.enter_context(torch._C.DisableTorchFunction())
        if torch._C._are_functorch_transforms_active():
            from torch._functorch.pyfunctorch import temporarily_clear_interpreter_stack

            stack.enter_context(temporarily_clear_interpreter_stack())
        if (state := torch._C._get_tracing_state()) is not None:
            set_state = torch._C._set_tracing_state  # type: ignore[attr-defined]
            stack.callback(set_state, state)
            set_state(None)
        with differentiating(), torch.no_grad():
            yield


@contextmanager
def differentiating() -> Iterator[None]:
    """Turn plain autograd on, even inside an operator, where ``enable_grad`` is not enough."""
    with torch.inference_mode(False), forward_ad._set_fwd_grad_enabled(False):
        yield


@eager
def build_untraced(build: Callable[[], _T]) -> _T:
    """Call ``build`` outside the compiler, every transform, autograd and inference mode."""
    if values_are_hidden() or torch.is_inference_mode_enabled():
        with untraced():
            return build()
    with torch.no_grad():  # the same, for a fraction of the time
        return build()


def constant(number: float) -> float:
    """The value of a number that the compiler may be holding as a symbol."""
    if not torch.compiler.is_dynamo_compiling():
        return float(number)
    from torch.fx.experimental.symbolic_shapes import guard_scalar

    return float(guard_scalar(number))


def constant_result(function: _F) -> _F:
    """``torch.compiler.assume_constant_result``, without its slow import of the compiler."""
    function._dynamo_marked_constant = True  # type: ignore[attr-defined]
    return function


def with_storage(x: Tensor) -> Tensor:
    """``x``, or real zeros in place of the symbolic ones that forward mode passes around."""
    return torch.zeros(x.shape, dtype=x.dtype, device=x.device) if x._is_zerotensor() else x


def unwrapped(x: Tensor) -> Tensor:
    """The plain tensor under ``torch.func``'s wrappers. Each ``vmap`` over it adds an axis."""
    while torch._C._functorch.is_functorch_wrapped_tensor(x):
        x = torch._C._functorch.get_unwrapped(x)
    return x

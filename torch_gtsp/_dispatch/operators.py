"""Making a function of signals and complexes into an ordinary PyTorch operator.

Such a function may read values, branch on them, call SciPy and fill caches. The compiler and
``torch.func`` can follow none of that, so they are given one opaque call. Its derivative is another
such call, which runs the function again under plain autograd.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, ParamSpec, TypeVar

import torch
from torch import Tensor

from torch_gtsp._dispatch.operands import flatten, unflatten
from torch_gtsp._dispatch.tracing import (
    differentiating,
    is_jit_traced,
    is_traced,
    is_transformed,
    unwrapped,
    with_storage,
)

_P = ParamSpec("_P")
_T = TypeVar("_T")
Output = tuple[Sequence[int], torch.dtype]
Gradients = Callable[..., Sequence[Tensor] | None]

UNKNOWN = -1
_LIBRARY = torch.library.Library("torch_gtsp", "FRAGMENT")
_DEFINITIONS: dict[str, _Definition] = {}
_SCHEMA = (
    "(Tensor[] tensors, SymInt[]? integers, str layout, "
    "SymInt[]? sizes, str results, str derivatives) -> Tensor[]"
)


def operator(
    name: str,
    outputs: Callable[..., Output | list[Output]],
    *,
    signals: int = 0,
    gradients: Gradients | None = None,
) -> Callable[[Callable[_P, _T]], Callable[_P, _T]]:
    """Register a function as ``torch.ops.torch_gtsp.<name>``. Eager calls stay direct calls.

    The function takes, by position, tensors, sparse matrices, complexes, numbers, strings with no
    semicolon, ``None`` and tuples of these. It returns a new tensor or a tuple of them. Gradients
    reach every tensor among the arguments, and a complex's weights. Forward mode needs the
    function's backward pass to be differentiable itself.

    Args:
        name: The operator's name. Exported programs store it.
        outputs: From the same arguments, the result's shape and dtype, or a list of such pairs
            for a tuple. It is traced, so it reads sizes and no values. A size that depends on
            values is ``UNKNOWN``.
        signals: How many of the first arguments are tensors that, like all results, may share any
            further leading axes. ``vmap`` over those is one call, and over anything else a loop.
        gradients: A way to first derivatives that spares running the function again. It takes the
            results' gradients, the places of the wanted tensors among all tensors, and the
            arguments. It may decline with ``None``.
    """

    def register(function: Callable[_P, _T]) -> Callable[_P, _T]:
        definition = _Definition(function, signals, gradients)
        opaque = _define(name, definition)

        @functools.wraps(function)
        def call(*args: Any) -> Any:
            traced, transformed = is_traced(), is_transformed()
            if not (traced or transformed):
                return definition.function(*args)
            if traced and transformed:
                _leave_the_graph()
            tensors: list[Tensor] = []
            integers: list[int] | None
            declared = outputs(*args)
            listed = declared if isinstance(declared, list) else [declared]
            if not traced or is_jit_traced():  # whose graphs can't hold symbolic sizes
                integers = sizes = None
            else:
                integers, sizes = [], [size for shape, _ in listed for size in shape]
            layout = flatten(args, tensors, integers)
            if traced:
                results = " ".join([f"{dtype}/{len(shape)}" for shape, dtype in listed])
                found = opaque(tensors, integers or None, layout, sizes or None, results, "")
            else:
                found = _Transformed.apply(_Call(definition, (), layout), *tensors)  # type: ignore[no-untyped-call]
            return tuple(found) if isinstance(declared, list) else found[0]

        return call  # type: ignore[return-value]

    return register


@dataclass(frozen=True)
class _Definition:
    function: Callable[..., Any]
    signals: int
    gradients: Gradients | None


@dataclass(frozen=True)
class _Call:
    """A function or one of its derivatives, with all arguments fixed but the tensors.

    Attributes:
        derivatives: For each vector-Jacobian product, innermost first: how many tensors the call
            within it takes, and the places of those whose gradients it gives. The tensors after
            them are the gradients of that call's results, integer ones aside.
    """

    definition: _Definition
    integers: Sequence[int]
    layout: str
    derivatives: tuple[tuple[int, tuple[int, ...]], ...] = ()

    def derived(self, count: int, places: Sequence[int]) -> _Call:
        return replace(self, derivatives=(*self.derivatives, (count, tuple(places))))

    def __call__(self, tensors: Sequence[Tensor]) -> list[Tensor]:
        """The results, each contiguous and in memory of its own."""
        with differentiating(), torch.no_grad():
            tensors = [with_storage(tensor) for tensor in tensors]
            results = self._evaluate(tensors, nested=False)
            taken = {tensor.untyped_storage().data_ptr() for tensor in tensors}
            for i, result in enumerate(results):
                result = result.detach().resolve_conj().resolve_neg()
                shared = result.untyped_storage().data_ptr() in taken or result.storage_offset()
                if shared or not result.is_contiguous():
                    result = result.clone(memory_format=torch.contiguous_format)
                taken.add(result.untyped_storage().data_ptr())
                results[i] = result
        return results

    def _arguments(self, tensors: Sequence[Tensor]) -> tuple[Any, ...]:
        arguments: tuple[Any, ...] = unflatten(self.layout, tensors, self.integers)
        return arguments

    def _evaluate(self, tensors: Sequence[Tensor], nested: bool) -> list[Tensor]:
        if not self.derivatives:
            found = self.definition.function(*self._arguments(tensors))
            return [found] if isinstance(found, Tensor) else list(found)
        count, places = self.derivatives[-1]
        inputs, upstream = list(tensors[:count]), tensors[count:]
        if len(self.derivatives) == 1 and self.definition.gradients is not None:
            quick = self.definition.gradients(upstream, places, *self._arguments(inputs))
            if quick is not None:
                return list(quick)
        with torch.enable_grad():
            for i, tensor in enumerate(inputs):
                if i in places and nested and tensor.requires_grad:
                    inputs[i] = tensor.view_as(tensor)  # apart from other uses of the same tensor
                elif i in places or (tensor.requires_grad and not nested):
                    inputs[i] = tensor.detach().requires_grad_(i in places)
            inner = replace(self, derivatives=self.derivatives[:-1])
            results = filter(_is_differentiable, inner._evaluate(inputs, nested=True))
            pairs = [pair for pair in zip(results, upstream, strict=True) if pair[0].requires_grad]
            wanted = [inputs[i] for i in places]
            if not pairs:
                return [torch.zeros_like(tensor) for tensor in wanted]
            ends, grads = zip(*pairs, strict=True)
            return list(
                torch.autograd.grad(
                    ends, wanted, grads, create_graph=nested, materialize_grads=True
                )
            )

    def signal_places(self, count: int) -> set[int] | None:
        """Which of ``count`` tensors may gain a leading axis, if every result then gains it too."""
        places = set(range(self.definition.signals))
        if not places:
            return None
        if self.derivatives:
            places |= set(range(self.derivatives[0][0], count))
        return places if all(places >= set(wanted) for _, wanted in self.derivatives) else None


def _leave_the_graph() -> None:
    """In a graph, ``torch.func`` would take an operator's forward derivative for zero."""
    message = "torch_gtsp's layers run under torch.func or in a graph, but not in both at once."
    if not torch.compiler.is_dynamo_compiling():
        raise NotImplementedError(message)
    torch._dynamo.graph_break(msg=message)


def _is_differentiable(tensor: Tensor) -> bool:
    return tensor.is_floating_point() or tensor.is_complex()


def _define(name: str, definition: _Definition) -> Any:
    """The operator for the compiler, for export and for tracing.

    It only passes its name on to ``torch_gtsp::call``, since an operator with a backward pass of
    its own takes 3 ms of the import to register.
    """
    _DEFINITIONS[name] = definition
    _LIBRARY.define(name + _SCHEMA, tags=[torch.Tag.pt2_compliant_tag])
    _LIBRARY.impl(name, lambda *args: _opaque(*args, name), "CompositeImplicitAutograd")
    return getattr(torch.ops.torch_gtsp, name).default


def _derivatives_in(text: str) -> tuple[tuple[int, tuple[int, ...]], ...]:
    steps = ([int(number) for number in step.split(",")] for step in text.split())
    return tuple((step[0], tuple(step[1:])) for step in steps)


@torch.library.custom_op(
    "torch_gtsp::call", mutates_args=(), schema=_SCHEMA.replace(") ->", ", str name) ->")
)
def _opaque(tensors: list[Tensor], *fixed: Any) -> list[Tensor]:
    integers, layout, _, _, derivatives, name = fixed
    return _Call(_DEFINITIONS[name], integers or (), layout, _derivatives_in(derivatives))(tensors)


@_opaque.register_fake
def _fake(tensors: list[Tensor], *fixed: Any) -> list[Tensor]:
    *_, sizes, results, derivatives, _ = fixed
    if derivatives:
        wanted = (tensors[i] for i in _derivatives_in(derivatives)[-1][1])
        return [tensor.new_empty(tensor.shape) for tensor in wanted]
    found, start = [], 0
    for result in results.split():
        dtype, rank = result.removeprefix("torch.").split("/")
        shape, start = (sizes or ())[start : start + int(rank)], start + int(rank)
        shape = [_dynamic() if isinstance(n, int) and n == UNKNOWN else n for n in shape]
        found.append(tensors[0].new_empty(shape, dtype=getattr(torch, dtype)))
    return found


def _save(ctx: Any, inputs: tuple[Any, ...], output: list[Tensor]) -> None:
    ctx.save_for_backward(*inputs[0])
    ctx.fixed, ctx.differentiable = inputs[1:], [_is_differentiable(y) for y in output]


def _backward(ctx: Any, grads: list[Tensor]) -> tuple[Any, ...]:
    tensors, (*fixed, derivatives, name) = ctx.saved_tensors, ctx.fixed
    places = [i for i, needed in enumerate(ctx.needs_input_grad[0]) if needed]
    upstream = [grad for grad, kept in zip(grads, ctx.differentiable, strict=True) if kept]
    step = ",".join(map(str, [len(tensors), *places]))
    found = _opaque([*tensors, *upstream], *fixed, f"{derivatives} {step}", name)
    return _spread(found, places, len(tensors)), *[None] * len(ctx.fixed)


_opaque.register_autograd(_backward, setup_context=_save)


def _dynamic() -> Any:
    return torch.library.get_ctx().new_dynamic_size()


def _spread(found: Sequence[Tensor], places: Sequence[int], count: int) -> list[Tensor | None]:
    by_place = dict(zip(places, found, strict=True))
    return [by_place.get(i) for i in range(count)]


class _Transformed(torch.autograd.Function):
    """The same call for ``torch.func``, which refuses an operator's own backward pass."""

    @staticmethod
    def forward(call: _Call, *tensors: Tensor) -> tuple[Tensor, ...]:
        return tuple(call(tensors))

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
        ctx.call, ctx.results = inputs[0], [(y.shape, y.dtype) for y in output]
        ctx.places = [i for i, y in enumerate(output) if _is_differentiable(y)]
        ctx.save_for_backward(*inputs[1:])
        ctx.save_for_forward(*inputs[1:])
        ctx.set_materialize_grads(False)

    @staticmethod
    def backward(ctx: Any, *grads: Tensor | None) -> tuple[Tensor | None, ...]:
        tensors = ctx.saved_tensors
        places = [i for i, needed in enumerate(ctx.needs_input_grad[1:]) if needed]
        call = ctx.call.derived(len(tensors), places)
        found = _Transformed.apply(call, *tensors, *_upstream(ctx, grads))  # type: ignore[no-untyped-call]
        return None, *_spread(found, places, len(tensors))

    @staticmethod
    def jvp(ctx: Any, _: None, *tangents: Tensor | None) -> tuple[Tensor | None, ...]:
        # The backward pass is linear in the results' gradients, and its transpose is this.
        tensors, zeros = ctx.saved_tensors, _upstream(ctx, [None] * len(ctx.results))
        places = [i for i, tangent in enumerate(tangents) if tangent is not None]
        count = len(tensors) + len(zeros)
        call = ctx.call.derived(len(tensors), places).derived(count, range(len(tensors), count))
        found = _Transformed.apply(call, *tensors, *zeros, *(tangents[i] for i in places))  # type: ignore[no-untyped-call]
        return tuple(_spread(found, ctx.places, len(ctx.results)))

    @staticmethod
    def vmap(info: Any, in_dims: Any, call: _Call, *tensors: Tensor) -> tuple[Any, int]:
        moved = {i: tensors[i].movedim(d, 0) for i, d in enumerate(in_dims[1:]) if d is not None}
        signals = call.signal_places(len(tensors))
        if signals is not None and signals >= set(moved):
            for i in signals - set(moved):
                moved[i] = tensors[i].expand(info.batch_size, *tensors[i].shape)
            return _Transformed.apply(call, *(moved.get(i, t) for i, t in enumerate(tensors))), 0  # type: ignore[no-untyped-call]
        samples = (
            [moved[i][n] if i in moved else tensor for i, tensor in enumerate(tensors)]
            for n in range(info.batch_size)
        )
        each = [_Transformed.apply(call, *sample) for sample in samples]  # type: ignore[no-untyped-call]
        return tuple(torch.stack(results) for results in zip(*each, strict=True)), 0


def _upstream(ctx: Any, grads: Sequence[Tensor | None]) -> list[Tensor]:
    """The gradients of the differentiable results, with zeros for those that have none."""
    device = ctx.saved_tensors[0].device
    return [
        torch.zeros(ctx.results[i][0], dtype=ctx.results[i][1], device=device)
        if (grad := grads[i]) is None
        else grad
        for i in ctx.places
    ]


def checked(x: Tensor, wrong: Tensor, message: str, error: type[Exception] = ValueError) -> Tensor:
    """``x``, or ``error``, a ``ValueError`` or a ``TypeError``, if any of ``wrong`` is true.

    In a graph the check runs with the graph, provided that the result is used in place of ``x``.
    """
    if is_traced():
        return _checked(x, wrong, message.replace(";", ","), error.__name__)
    if unwrapped(wrong).any():
        raise error(message)
    return x


@operator("checked", lambda x, *_: (x.shape, x.dtype), gradients=lambda grads, *_: grads)
def _checked(x: Tensor, wrong: Tensor, message: str, error: str) -> Tensor:
    if wrong.any():
        raise {"TypeError": TypeError}.get(error, ValueError)(message)
    return x

"""Direct sums, and groups from their usual names, which may be sums of further names."""

from __future__ import annotations

import re
from collections.abc import Hashable
from functools import reduce
from itertools import groupby

import torch
from torch import Tensor

from torch_gtsp._dispatch.operators import checked, operator
from torch_gtsp._dispatch.tracing import values_are_hidden
from torch_gtsp.errors import whole_number
from torch_gtsp.groups.base import Group
from torch_gtsp.groups.integers import Integers, IntegersMod
from torch_gtsp.groups.vectors import ComplexNumbers, Phases, Reals
from torch_gtsp.linalg.sparse import SparseMatrix


class DirectSum(Group):
    """Tuples of elements, side by side on the last axis.

    The norm is the Euclidean length of the parts' norms. If integer parts share the tensor with
    real ones, they are still added as int64, and one too large to store exactly is an error.

    Examples:
        >>> A = DirectSum("Z", "Z/2")
        >>> A.add(torch.tensor([3, 1]), torch.tensor([4, 1]))
        tensor([7, 0])
    """

    def __init__(self, *parts: Group | str) -> None:
        if not parts:
            raise ValueError("A direct sum needs at least one group, but got none.")
        self.parts = tuple(as_group(part) for part in parts)
        self._widths = [part.shape[0] if part.shape else 1 for part in self.parts]
        self.shape = (sum(self._widths),)
        self.dtype = reduce(torch.promote_types, (part.dtype for part in self.parts))

    def split(self, x: Tensor) -> list[Tensor]:
        """The element of each part, as that part stores it."""
        blocks = zip(self.parts, self.blocks(x), strict=True)
        return [block if part.shape else block[..., 0] for part, block in blocks]

    def join(self, *elements: Tensor) -> Tensor:
        """The tuple of one element from each part."""
        if len(elements) != len(self.parts):
            raise ValueError(f"{self} has {len(self.parts)} parts, but got {len(elements)}.")
        pairs = ((part, part.check(x)) for part, x in zip(self.parts, elements, strict=True))
        return self.from_blocks([x if part.shape else x.unsqueeze(-1) for part, x in pairs])

    def blocks(self, x: Tensor, name: str = "x") -> list[Tensor]:
        """Like ``split``, but a scalar part keeps a last axis, so a signal stays a signal."""
        blocks = []
        cut = Group.check(self, x, name).split(self._widths, dim=-1)
        for part, block in zip(self.parts, cut, strict=True):
            narrow = block if part.dtype.is_complex else block.real
            narrow = narrow.long() if part.dtype == torch.int64 else narrow
            if narrow.dtype != block.dtype and values_are_hidden():
                narrow = checked(narrow, narrow != block, "A value isn't in its part of the sum.")
            elif narrow.dtype != block.dtype and (wrong := narrow != block).any():
                raise ValueError(f"{name} holds {block[wrong][0]}, which isn't in {part}.")
            blocks.append(part.check(narrow, name))
        return blocks

    def from_blocks(self, blocks: list[Tensor]) -> Tensor:
        """The inverse of ``blocks``."""
        dtype = reduce(torch.promote_types, (block.dtype for block in blocks))
        if dtype != torch.int64:
            limit = int(2 / torch.finfo(dtype).eps)
            blocks = [b if b.dtype != torch.int64 else _within(b, limit) for b in blocks]
        return torch.cat([block.to(dtype) for block in blocks], dim=-1)

    def add(self, a: Tensor, b: Tensor) -> Tensor:
        pairs = zip(self.parts, self.blocks(a), self.blocks(b), strict=True)
        return self.from_blocks([part.add(left, right) for part, left, right in pairs])

    def negate(self, a: Tensor) -> Tensor:
        pairs = zip(self.parts, self.blocks(a), strict=True)
        return self.from_blocks([part.negate(block) for part, block in pairs])

    def norm(self, a: Tensor) -> Tensor:
        dtype = torch.float64 if a.dtype == torch.int64 else a.real.dtype
        pairs = zip(self.parts, self.split(a), strict=True)
        sizes = torch.stack([part.norm(element).to(dtype) for part, element in pairs], dim=-1)
        length: Tensor = torch.linalg.vector_norm(sizes, dim=-1)
        return length

    def sample(self, *size: int, generator: torch.Generator | None = None) -> Tensor:
        return self.join(*(part.sample(*size, generator=generator) for part in self.parts))

    def zero(self, *size: int) -> Tensor:
        return self.join(*(part.zero(*size) for part in self.parts))

    def equal(self, a: Tensor, b: Tensor) -> bool:
        pairs = zip(self.parts, self.blocks(a), self.blocks(b), strict=True)
        return all(part.equal(left, right) for part, left, right in pairs)

    def check(self, x: Tensor, name: str = "x") -> Tensor:
        return self.from_blocks(self.blocks(x, name))

    def combine(self, matrix: SparseMatrix, x: Tensor) -> Tensor:
        pairs = zip(self.parts, self.blocks(x), strict=True)
        return self.from_blocks([part.combine(matrix, block) for part, block in pairs])

    def _key(self) -> Hashable:
        return self.parts

    def __repr__(self) -> str:
        if len(self.parts) == 1:
            return f"DirectSum({self.parts[0]})"
        terms = []
        for name, run in groupby(map(repr, self.parts)):
            count = len(list(run))
            # R^2 would name the vector space, which is another class.
            terms += [f"Z^{count}"] if name == "Z" and count > 1 else [name] * count
        return " + ".join(terms)


@operator("within", lambda x, _: (x.shape, x.dtype), signals=1)
def _within(x: Tensor, limit: int) -> Tensor:
    if ((x > limit) | (x < -limit)).any():
        raise OverflowError(f"An integer beyond {limit} overflows the floats of its direct sum.")
    return x


def as_group(group: Group | str) -> Group:
    """The group itself, or the one that a string names.

    The names are ``R``, ``C``, ``Z``, ``Z/n`` and ``R/Z``, their powers such as ``R^3`` and
    ``(Z/2)^3``, and sums such as ``Z^2 + Z/2``.

    Examples:
        >>> as_group("Z^2 + Z/2").shape
        (3,)
    """
    if isinstance(group, Group):
        return group
    if not isinstance(group, str):
        raise TypeError(f"Expected a Group or a name such as 'R' or 'Z/2', but got {group!r}.")
    terms = [term.strip() for term in group.split("+")]
    parts = [part for term in terms for part in _parts(term, group)]
    if len(parts) == 1 and (parts[0].shape or "^" not in group):
        return parts[0]
    return DirectSum(*parts)


def _parts(term: str, whole: str) -> list[Group]:
    if power := re.fullmatch(r"(?:([RCZ])|\(([^()]+)\))\s*\^\s*([0-9]+)", term):
        base, count = power[1] or power[2], whole_number(int(power[3]), "A power", 1)
        if base in ("R", "C"):
            return [Reals(count) if base == "R" else ComplexNumbers(count)]
        return _parts(base, whole) * count
    if residues := re.fullmatch(r"Z\s*/\s*(-?[0-9]+)Z?", term):
        return [IntegersMod(int(residues[1]))]
    plain = {"R": Reals(), "C": ComplexNumbers(), "Z": Integers(), "R/Z": Phases()}
    if term not in plain:
        raise ValueError(
            f"Expected a group such as 'R', 'C', 'R^3', 'Z', 'Z/2', 'R/Z' or 'Z^2 + Z/2', "
            f"but got {whole!r}."
        )
    return [plain[term]]

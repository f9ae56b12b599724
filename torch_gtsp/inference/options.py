"""The settings of filling that belong to no model."""

from __future__ import annotations

from dataclasses import dataclass

from torch_gtsp.errors import InputError, InputTypeError, whole_number
from torch_gtsp.screening import is_screened


@dataclass(frozen=True)
class Options:
    """Each field is a keyword of ``impute``, and a ``KEY=VALUE`` word of the command.

    Attributes:
        trust: ``"screened"`` or ``"all"``. ``None`` leaves it to the model.
        repair: Whether to replace the doubtful readings too.
        max_gap: Gaps of more than this many steps stay empty.
    """

    trust: str | None = None
    repair: bool = False
    max_gap: int | None = None

    def __post_init__(self) -> None:
        if self.repair not in (True, False):
            raise InputTypeError(f"repair must be true or false, but is {self.repair!r}.")
        if self.max_gap is not None:
            whole_number(self.max_gap, "max_gap", 0)
        if self.trust is not None and not is_screened(self.trust) and self.repair:
            raise InputError("repair=true replaces the doubtful readings, but trust=all has none.")

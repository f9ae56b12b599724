"""The settings of filling that belong to no model."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from torch_gtsp.errors import InputError, InputTypeError, whole_number
from torch_gtsp.screening import check_rate, is_screened


@dataclass(frozen=True)
class Options:
    """Each field is a keyword of ``impute``, and a ``KEY=VALUE`` word of the command.

    Attributes:
        trust: ``"screened"`` or ``"all"``. ``None`` leaves it to the model.
        repair: Whether to replace the doubtful readings too.
        false_alarm_rate: That of ``screen``. ``None`` leaves it to the model.
        max_gap: Gaps of more than this many steps stay empty.
        reconcile: Whether to move the readings too, until the nodes balance.
        balanced: The nodes that should balance: ``"auto"``, ``"all"``, or their names.
        meter_std: The meters' standard deviations for ``reconcile``. ``None`` learns them.
        registers: The edges that are running totals: ``"auto"``, ``"none"``, or their names.
        horizon: How many steps to add after the last, and to fill.
        period: The length of time over which totals are taken. ``None`` is a day.
    """

    trust: str | None = None
    repair: bool = False
    false_alarm_rate: float | None = None
    max_gap: int | None = None
    reconcile: bool = False
    balanced: str | Sequence[Any] | None = None
    meter_std: str | float | Mapping[str, float] | None = None
    registers: str | Sequence[str] = "auto"
    horizon: int = 0
    period: str | float | None = None

    @property
    def balances(self) -> bool:
        """Whether the filled table is to be balanced afterwards."""
        return self.reconcile or self.balanced is not None

    def __post_init__(self) -> None:
        for name in ("repair", "reconcile"):
            if (value := getattr(self, name)) not in (True, False):
                raise InputTypeError(f"{name} must be true or false, but is {value!r}.")
        if self.meter_std is not None and not self.reconcile:
            raise InputError(
                "meter_std says how far readings may move, so it needs reconcile=true."
            )
        if self.false_alarm_rate is not None:
            check_rate(self.false_alarm_rate)
        if not isinstance(self.registers, Sequence):
            raise InputTypeError(f"registers must be auto, none or edges, not {self.registers!r}.")
        whole_number(self.horizon, "horizon", 0)
        if self.max_gap is not None:
            whole_number(self.max_gap, "max_gap", 0)
        if self.trust is not None and not is_screened(self.trust) and self.repair:
            raise InputError("repair=true replaces the doubtful readings, but trust=all has none.")

"""The one way from a table to a filled table, which the command and ``impute`` both take."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

from torch import Tensor

from torch_gtsp.data import Flows
from torch_gtsp.data.registers import Registers
from torch_gtsp.errors import InputError, counted, listed
from torch_gtsp.inference.doubts import Doubts, screen_signal
from torch_gtsp.inference.gaps import Gaps
from torch_gtsp.inference.options import Options
from torch_gtsp.inference.reconciling import empty_edges, reconciled
from torch_gtsp.inference.seeding import seeded
from torch_gtsp.inference.stored import StoredModel
from torch_gtsp.inference.totals import DRAWS, add_up
from torch_gtsp.inference.trained import TrainedModel, prepare_model
from torch_gtsp.models import EdgeMean, Estimate, Imputer, Screening
from torch_gtsp.models.base import Report, silent
from torch_gtsp.models.baselines import SIMPLE_METHODS

if TYPE_CHECKING:
    from torch_gtsp.data.tables import FilledTable, FlowTable

Say = Callable[[str], None]  # told each note for the user, as it arises


@dataclass(frozen=True)
class UntrainedModel:
    """A ``model`` for this ``signal``, and the function that trains it in so many ``steps``."""

    model: Imputer
    signal: str
    fit: Callable[..., TrainedModel]
    steps: int | None = None

    def ready_for(
        self, flows: Flows | Sequence[Flows], report: Report, transductive: bool
    ) -> tuple[TrainedModel, list[str]]:
        """The model, trained on all observed cells, and no notes."""
        return self.fit(flows, report=report, transductive=transductive), []


@dataclass(frozen=True)
class Filling:
    """A filled ``table``, what else was asked for, how many gaps were filled, and how."""

    table: FilledTable
    count: int
    trained: TrainedModel
    estimate: Estimate
    screening: Screening
    std: FilledTable | None = None
    totals: FilledTable | None = None
    draws: Sequence[FilledTable] = ()


@dataclass(frozen=True)
class Filler:
    """Screens a table, gets a model for it from ``source``, and predicts its gaps."""

    source: UntrainedModel | StoredModel
    options: Options
    say: Say
    report: Report = silent
    seed: int = 0

    def fill(
        self,
        table: FlowTable,
        *,
        std: bool = False,
        keep: bool = False,
        totals: bool = False,
        draws: int = 0,
    ) -> Filling:
        """Fill ``table`` as ``impute`` does. With ``keep``, the model suits others too."""
        options, signal = self.options, self.source.signal
        if options.balances and signal != "real":
            raise InputError(f"Only signal=real can be balanced, but it is {signal}.")
        if totals and signal == "ratio":
            raise InputError("Ratios don't add up, so signal=ratio has no totals.")
        if options.period is not None and not totals:
            raise InputError("period= is that of the totals. Ask for them, with --totals FILE.")
        periods = table.periods(options.period or "1D") if totals else None
        spread = bool(std or options.balances or totals or draws)
        meters = self._registers(table.flows)
        trained, estimate, found = self.estimate(
            replace(table, flows=meters.rates), std=spread, keep=keep
        )
        evidence, of_rates = found.trusted, estimate
        if meters.edges.any():
            estimate, found = meters.added_up(estimate), found.without(meters.edges, table.flows)
        max_gap, replaced = options.max_gap, found.doubtful if options.repair else None
        given = found.trusted if options.repair else table.flows
        gaps, new = Gaps.of(given), ~given.observed & table.shown
        empty = gaps.length > (math.inf if max_gap is None else max_gap)
        lines = gaps.notes(new & ~empty)
        if options.balances:
            estimate, said = reconciled(found.trusted, estimate, options)
            estimate = estimate if options.reconcile else estimate.with_readings(given)
            replaced, lines = table.flows.observed if options.reconcile else replaced, lines + said
        elif trained.signal == "real":
            lines += empty_edges(given)
        if left := int((new & empty).sum()):
            lines += [
                f"Left {counted(left, 'cell')} empty, in gaps of more than {max_gap:,} steps."
            ]
        for line in lines + trained.describe():
            self.say(line)
        fixed = of_rates if meters.edges.any() else estimate
        estimate = estimate.map(lambda x: x.masked_fill(empty, math.nan))

        def drawn(count: int) -> Iterator[Tensor]:
            # Doubtful readings that stay are no evidence, and readings that were moved are.
            kept = evidence.with_values(fixed.mean).hide(~evidence.observed)
            for values in trained._draws(kept, fixed, count, self.seed):
                values = meters.added_up(Estimate(values)).mean.masked_fill(empty, math.nan)
                yield values.where(~given.observed, estimate.mean)

        if totals and len(found.cells) and replaced is None:
            self.say("The totals include the doubtful readings, as they stand.")
        as_table = partial(table.filled, counts=signal == "count", replace=replaced)
        return Filling(
            as_table(estimate.mean),
            table.gaps - int((empty & table.shown & ~table.flows.observed).sum()),
            replace(trained, _registers=meters.names),
            estimate,
            found,
            table.with_values(estimate.std) if std and estimate.std is not None else None,
            periods
            and add_up(
                periods,
                meters.amounts(estimate.mean),
                ~given.observed,
                map(meters.amounts, drawn(DRAWS)),
            ),
            [as_table(values) for values in drawn(draws)] if draws else (),
        )

    def estimate(
        self, table: FlowTable, *, std: bool = False, keep: bool = False, on_grid: bool = False
    ) -> tuple[TrainedModel, Estimate, Screening]:
        """A model for ``table``, its value for each cell or ``on_grid``, and what was doubted."""
        source, repair = self.source, self.options.repair or self.options.reconcile
        table.flows.grid  # noqa: B018 (made now, it is shared by the copies of the flows)
        whole = repair or on_grid or self.options.balances
        near = None if whole or isinstance(source, UntrainedModel) else source.context(table.flows)
        found, trusted = self._screen(table, near)
        given, trusted = (f.on_grid() if on_grid else f for f in (table.flows, trusted))
        has_gaps = table.gaps or ((on_grid or std) and not given.observed.all())
        has_work = bool(has_gaps or (repair and len(found.cells)))
        # A model that can generalize afterwards fills the table as if it were not to be kept.
        later = keep and has_work and type(source.model).generalize is not Imputer.generalize
        with _screening_off(source.model):
            if has_work or keep or isinstance(source, StoredModel):
                trained, notes = source.ready_for(trusted, self.report, later or not keep)
            else:
                trained, notes = prepare_model(EdgeMean(), [trusted], source.signal, 0), []
            for note in notes:
                self.say(note)
            trained = replace(trained, _registers=())
            estimate = trained.predict(trusted, std=std)
            if later and isinstance(source, UntrainedModel):
                with seeded(0):
                    trained.model.generalize(source.steps)
        if near is not None:
            estimate = estimate.within(given, near)
        return trained, estimate if repair else estimate.with_readings(given), found

    def _registers(self, flows: Flows) -> Registers:
        """The running totals whose rises are to be filled."""
        source, chosen = self.source, self.options.registers
        if isinstance(source, StoredModel):
            meters = Registers.named(flows, source.registers)
        elif chosen == "auto" and not (self.options.balances or source.signal == "ratio"):
            # A simple method is wanted for what it does, so only a rollover is a reason to differ.
            meters = Registers.find(flows, falling=type(source.model) in SIMPLE_METHODS.values())
        else:
            names = (
                []
                if chosen in ("auto", "none")
                else chosen.split(",")
                if isinstance(chosen, str)
                else chosen
            )
            meters = Registers.named(flows, names)
            if unknown := sorted(set(names) - set(meters.names)):
                raise InputError(
                    f"registers must be auto, none or edges, but there is no {unknown[0]}."
                )
        if meters.edges.any():
            if self.options.balances or flows.time is None:
                raise InputError(
                    "Registers need times, and can't be balanced. Pass registers=none."
                )
            self.say(
                f"Filled by the rise in each step, as the running total of a register: "
                f"{listed(meters.names)}. If it is none, pass registers=none."
            )
        return meters

    def _screen(self, table: FlowTable, near: Tensor | None) -> tuple[Screening, Flows]:
        """What is doubted among the cells that are ``near``, or all, and those cells without it.

        It is done once, here, so that the notes and a repair know what was left out.
        """
        options, flows = self.options, table.flows if near is None else table.flows.select(near)
        if not (self.source.model.screens or options.repair or options.trust == "screened"):
            return Screening.trusting(table.flows), flows
        rate = options.false_alarm_rate or self.source.model.arguments.get("false_alarm_rate")
        part = screen_signal(flows, self.source.signal, rate)
        found = part if near is None else part.within(table.flows, near)
        for line in _notes(Doubts(table, found), options.repair or options.reconcile):
            self.say(line)
        return found, part.trusted


def read_for_filling(
    source: Any, every: str | float | None, options: Mapping[str, Any], horizon: int = 0
) -> tuple[FlowTable, list[str]]:
    """A table on a grid of ``every`` step and with ``horizon`` more, and the reader's notes."""
    from torch_gtsp.data.tables import read_table

    table = read_table(source, **options)
    summary, table = table.summary, table if every is None else table.every(every)
    return table.extended(horizon) if horizon else table, [summary, *table.notes]


def _notes(doubts: Doubts, repair: bool) -> list[str]:
    lines = []
    if len(doubts.screening.cells):
        advice = "repair=true replaces them, trust=all believes them, and gtsp check lists them"
        lines.append(
            f"Replacing {doubts.count()}."
            if repair
            else f"Not learning from {doubts.count()}. They stay as they are: {advice}."
        )
        most = [f"{name} ({n:,} of {of:,})" for name, n, of, _ in doubts.by_edge()[:3]]
        lines.append(f"The edges that lost the most readings: {', '.join(most)}.")
    return lines + doubts.worst() + doubts.imbalances(1)


@contextmanager
def _screening_off(model: Imputer) -> Iterator[None]:
    """Spare a model that screens its input from doing so again."""
    screens, model.screens = model.screens, False
    try:
        yield
    finally:
        model.screens = screens

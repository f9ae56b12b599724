"""The one way from a table to a filled table, which the command and ``impute`` both take."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import torch

from torch_gtsp.data import Flows, InputError
from torch_gtsp.errors import counted
from torch_gtsp.inference.doubts import Doubts, screen_signal
from torch_gtsp.inference.gaps import Gaps
from torch_gtsp.inference.trained import TrainedModel, load_model
from torch_gtsp.models import EdgeMean, Estimate, HodgePrior, Screening
from torch_gtsp.models.base import Report, silent
from torch_gtsp.screening import is_screened
from torch_gtsp.training.config.compose import PathLike, allow_imports, as_overrides, load_config
from torch_gtsp.training.config.instantiate import build_model, seeded
from torch_gtsp.training.config.overrides import OPEN_GROUPS
from torch_gtsp.training.fitting import fit_model

if TYPE_CHECKING:
    from torch_gtsp.data.tables import FilledTable, FlowTable

Say = Callable[[str], None]  # told each note for the user, as it arises

_ONLY_FOR_TRAIN = "dataset", "mask", "validation", "output_dir", "resume", "experiment", "sweep"


@dataclass(frozen=True)
class Filling:
    """A filled ``table``, its ``std`` if that was asked for, how many gaps were filled, and how."""

    table: FilledTable
    std: FilledTable | None
    count: int
    trained: TrainedModel
    estimate: Estimate
    screening: Screening


@dataclass
class Filler:
    """Checks its settings at once, before any table is read.

    Attributes:
        overrides: Settings in Hydra's grammar, and perhaps ``trust``.
        config_dir: A folder with the user's own configs.
        checkpoint: A trained model to apply, instead of training one.
        module: A model to use instead of the config's.
    """

    overrides: Sequence[str]
    config_dir: PathLike | None = None
    checkpoint: PathLike | None = None
    module: torch.nn.Module | None = None

    def __post_init__(self) -> None:
        trust = [word for word in self.overrides if word.startswith("trust=")]
        self.trust = trust[-1].removeprefix("trust=") if trust else None
        self.overrides = [word for word in self.overrides if word not in trust]
        self._keys = {word.partition("=")[0].lstrip("+~") for word in self.overrides}
        for key in sorted(self._keys):
            group = key.partition(".")[0]
            if group in _ONLY_FOR_TRAIN:
                raise InputError(f"{key} is a setting of `gtsp train`. Filling uses every value.")
            stored = group in OPEN_GROUPS or (group == "model" and "model" not in self._keys)
            if self.checkpoint is not None and stored:
                raise InputError(f"{key} can't be set: the checkpoint's model is already trained.")
        allow_imports(self.config_dir)
        self.config = load_config(self.overrides, self.config_dir)
        self._model = self.module
        if self.module is None and (self.checkpoint is None or "model" in self._keys):
            with seeded(self.config.seed):
                self._model = build_model(self.config.model)
        self._set_trust(self._model)

    def fill(
        self,
        table: FlowTable,
        say: Say,
        report: Report = silent,
        *,
        std: bool = False,
        keep: bool = False,
        repair: bool = False,
        max_gap: int | None = None,
    ) -> Filling:
        """Fill ``table`` as ``impute`` does. With ``keep``, the model suits others too."""
        trained, estimate, found = self.estimate(
            table, say, report, std=std, keep=keep, repair=repair
        )
        given = found.trusted if repair else table.flows
        gaps, new = Gaps.of(given), ~given.observed & table.shown
        empty = gaps.length > (math.inf if max_gap is None else max_gap)
        for line in gaps.notes(new & ~empty):
            say(line)
        if left := int((new & empty).sum()):
            say(f"Left {counted(left, 'cell')} empty, in gaps of more than {max_gap:,} steps.")
        for line in trained.describe():
            say(line)
        parts = {name: x for name, x in vars(estimate).items() if x is not None}
        estimate = Estimate(**{name: x.masked_fill(empty, math.nan) for name, x in parts.items()})
        replaced = found.doubtful if repair else None
        filled = table.filled(estimate.mean, counts=trained.signal == "count", replace=replaced)
        deviations = None if estimate.std is None else table.with_values(estimate.std)
        count = table.gaps - int((empty & table.shown & ~table.flows.observed).sum())
        return Filling(filled, deviations, count, trained, estimate, found)

    def estimate(
        self,
        table: FlowTable,
        say: Say,
        report: Report = silent,
        *,
        std: bool = False,
        keep: bool = False,
        repair: bool = False,
        on_grid: bool = False,
    ) -> tuple[TrainedModel, Estimate, Screening]:
        """A model for ``table``, its value for each cell or ``on_grid``, and what was doubted.

        The table is screened here, once, so that the notes and a repair know what was left out.
        """
        flows = table.flows
        flows.grid  # noqa: B018 (made now, it is shared by the copies that fit and predict make)
        given = flows.on_grid() if on_grid else flows
        loaded = None if self.checkpoint is None else self._model_for(given, report)
        model = self._model if loaded is None else loaded[0].model
        screens = getattr(model, "screens", False)
        found = Screening.trusting(flows)
        if repair and self.trust == "all":
            raise InputError("repair=true replaces the doubtful readings, but trust=all has none.")
        if screens or repair or self.trust == "screened":
            found = screen_signal(flows, self.config.signal if loaded is None else loaded[0].signal)
            for line in _notes(Doubts(table, found), repair):
                say(line)
        has_gaps = table.gaps or ((on_grid or std) and not given.observed.all())
        trusted = found.trusted.on_grid() if on_grid else found.trusted
        if loaded is None and not (has_gaps or keep or (repair and len(found.cells))):
            loaded = fit_model(trusted, self.config, EdgeMean()), []  # nothing has to be learned
        with _screening_off(model):
            trained, notes = loaded or self._model_for(trusted, report, keep=keep)
            for note in notes:
                say(note)
            estimate = trained.predict(trusted, std=std)
        return trained, estimate if repair else Screening.trusting(given).restore(estimate), found

    def model_for(
        self, flows: Flows | Sequence[Flows], *, keep: bool = True
    ) -> tuple[TrainedModel, list[str]]:
        """A model trained on all observed cells, or the checkpoint's, and notes for the user.

        Unless the caller wants to ``keep`` the model, it need only fill these flows.
        """
        if self.trust == "screened" and not (
            self.checkpoint or isinstance(self._model, HodgePrior)
        ):
            raise InputError(
                "Only the default model screens flows by itself. In place of trust=screened, pass "
                "torch_gtsp.models.screen(flows).trusted."
            )
        return self._model_for(flows, silent, keep=keep)

    def _model_for(
        self, flows: Flows | Sequence[Flows], report: Report, *, keep: bool = True
    ) -> tuple[TrainedModel, list[str]]:
        if self.checkpoint is None:
            made = fit_model(flows, self.config, self._model, report=report, transductive=not keep)
            return made, []
        if not isinstance(flows, Flows):
            raise InputError("A checkpoint is loaded for one Flows, not for a list of them.")
        trained, notes = load_model(self.checkpoint, flows, self._model, report=report)
        self._set_trust(trained.model)
        if "signal" in self._keys and trained.signal != self.config.signal:
            raise InputError(
                f"The model in {self.checkpoint} was not trained with signal={self.config.signal}."
            )
        return trained, notes

    def _set_trust(self, model: torch.nn.Module | None) -> None:
        if self.trust is not None:
            screens = is_screened(self.trust)
            if isinstance(model, HodgePrior):
                model.screens, model._arguments["trust"] = screens, self.trust


def filler_for(overrides: dict[str, Any], checkpoint: PathLike | None) -> Filler:
    """The filler for settings that were given as keyword arguments."""
    config_dir = overrides.pop("config_dir", None)
    if isinstance(kind := overrides.get("model"), type):
        raise TypeError(f"model must be a name or an instance, such as {kind.__name__}().")
    module = overrides.pop("model") if isinstance(overrides.get("model"), torch.nn.Module) else None
    return Filler(as_overrides(overrides), config_dir, checkpoint, module)


def read_for_filling(
    source: Any, every: str | float | None, options: Mapping[str, Any]
) -> FlowTable:
    """Read a table, and with ``every`` put it on a regular grid of times."""
    from torch_gtsp.data.tables import read_table

    table = read_table(source, **options)
    return table if every is None else table.every(every)


def _notes(doubts: Doubts, repair: bool) -> list[str]:
    lines = []
    if len(doubts.screening.cells):
        advice = "repair=true replaces them, trust=all believes them, and gtsp check lists them"
        lines.append(
            f"Replacing {doubts.count()}."
            if repair
            else f"Not learning from {doubts.count()}. They stay as they are: {advice}."
        )
    return lines + doubts.worst() + doubts.imbalances(1)


@contextmanager
def _screening_off(model: Any) -> Iterator[None]:
    """Spare a model that screens its input from doing so again."""
    screens = getattr(model, "screens", False)
    if screens:
        model.screens = False
    try:
        yield
    finally:
        if screens:
            model.screens = True

"""A search with Optuna, whose trials one of Hydra's launchers runs, and which can be resumed."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from itertools import groupby
from pathlib import Path
from typing import Any, cast

import optuna
import yaml
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import IntervalSweep, Override, RangeSweep, Transformer
from hydra.utils import get_method
from optuna.distributions import (
    BaseDistribution,
    CategoricalDistribution,
    FloatDistribution,
    IntDistribution,
)
from optuna.trial import TrialState

from torch_gtsp.errors import InputError, whole_number

_RESULTS_FILE = "optimization_results.yaml"


@dataclass(frozen=True)
class Search:
    """The settings under ``hydra.sweeper``.

    Attributes:
        sampler: Optuna's sampler, or for a grid the function that makes it from the values.
        direction: ``"minimize"`` or ``"maximize"``.
        n_trials: How many trials to add to the study. A search that was stopped has its rest run.
        n_jobs: How many trials the launcher is given at once.
        max_failure_rate: The share of those that may fail without ending the search.
        storage: The URL of a database that keeps the study.
        study_name: Its name there.
        params: Sweeps by key, besides those on the command line.
        custom_search_space: The import path of a function ``(config, trial)`` that suggests more.
    """

    sampler: Any
    direction: str
    n_trials: int
    n_jobs: int
    max_failure_rate: float
    storage: str | None
    study_name: str | None
    params: Mapping[str, Any] | None
    custom_search_space: str | None

    def run(self, arguments: Sequence[str], launcher: Any, folder: Path) -> None:
        """Run the trials in numbered folders under ``folder``, and note the best settings there."""
        words = [*(f"{key}={value}" for key, value in (self.params or {}).items()), *arguments]
        given = {o.key_or_group: o for o in OverridesParser.create().parse_overrides(words)}
        swept = {key: override for key, override in given.items() if override.is_sweep_override()}
        fixed = [word for word in words if word.partition("=")[0].lstrip("+") not in swept]
        space = {key: _distribution(override) for key, override in swept.items()}
        study, wanted = self._study(space)
        place = str(folder.resolve())
        stopped = [
            trial.number
            for trial in study.get_trials(False, [TrialState.RUNNING])
            if trial.user_attrs.get("folder") == place
        ]
        while (left := min(wanted - _finished(study), whole_number(self.n_jobs, "n_jobs", 1))) > 0:
            numbers, stopped = stopped[:left], stopped[left:]
            for _ in range(left - len(numbers)):
                trial = study.ask(space)
                if self.custom_search_space is not None:
                    get_method(self.custom_search_space)(launcher.config, trial)
                trial.set_user_attr("folder", place)
                numbers.append(trial.number)
            trials = {trial.number: trial for trial in study.get_trials(False)}
            jobs = {n: [*fixed, *_words(trials[n].params, swept)] for n in numbers}
            self._launch(study, jobs, launcher)
        best = {"name": "optuna", "best_params": study.best_params, "best_value": study.best_value}
        (folder / _RESULTS_FILE).write_text(yaml.safe_dump(best, sort_keys=False), "utf-8")

    def _study(self, space: Mapping[str, BaseDistribution]) -> tuple[optuna.Study, int]:
        """The study, and how many finished trials it is to have."""
        sampler, most = self.sampler, math.inf
        if isinstance(sampler, partial):
            grid = {key: _values(key, distribution) for key, distribution in space.items()}
            sampler, most = sampler(grid), math.prod(map(len, grid.values()))
        try:
            study = optuna.create_study(
                storage=self.storage,
                sampler=sampler,
                study_name=self.study_name or "torch_gtsp",
                direction=cast(Any, self.direction),
                load_if_exists=True,
            )
        except Exception as error:  # each database has errors of its own
            reason = str(error).strip().partition("\n")[0]
            raise InputError(f"Can't open the study in {self.storage}: {reason}") from error
        if study.get_trials(False):
            sampler.reseed_rng()  # or a seeded sampler would suggest its first trials again
        start, end = study.user_attrs.get("trials", (0, 0))
        start = start if _finished(study) < end else _finished(study)
        end = int(min(start + whole_number(self.n_trials, "n_trials", 1), most))
        study.set_user_attr("trials", (start, end))
        return study, end

    def _launch(self, study: optuna.Study, jobs: Mapping[int, list[str]], launcher: Any) -> None:
        failures = []
        # A launcher numbers its jobs in a row, and each job's folder is to have its trial's number.
        for _, row in groupby(enumerate(jobs), lambda pair: pair[1] - pair[0]):
            numbers = [number for _, number in row]
            results = launcher.launch([jobs[n] for n in numbers], initial_job_idx=numbers[0])
            for number, result in zip(numbers, results, strict=True):
                value, state = None, TrialState.FAIL
                try:
                    value, state = float(result.return_value), TrialState.COMPLETE
                except Exception as error:  # reading the value raises the job's own
                    failures.append(error)
                with suppress(RuntimeError):  # at the end of a grid, its sampler tries to stop
                    study.tell(number, value, state, skip_if_finished=True)
        if len(failures) > self.max_failure_rate * len(jobs):
            raise failures[0]


def _finished(study: optuna.Study) -> int:
    return sum(trial.state.is_finished() for trial in study.get_trials(False))


def _words(params: Mapping[str, Any], swept: Mapping[str, Override]) -> list[str]:
    keys = {key: override.get_key_element() for key, override in swept.items()}
    return [f"{keys.get(k, k)}={'null' if v is None else v}" for k, v in params.items()]


def _distribution(override: Override) -> BaseDistribution:
    sweep = override.value()
    if isinstance(sweep, IntervalSweep):
        low, high, log = cast(float, sweep.start), cast(float, sweep.end), "log" in sweep.tags
        if isinstance(low, int) and isinstance(high, int):
            return IntDistribution(low, high, log=log)
        return FloatDistribution(low, high, log=log)
    if isinstance(sweep, RangeSweep) and not sweep.shuffle:
        values: Any = list(sweep.range())  # which leave out the stop
        if not values:
            raise InputError(f"{override.input_line} has no values.")
        low, high = min(values), max(values)
        if isinstance(low, int) and isinstance(high, int) and isinstance(sweep.step, int):
            return IntDistribution(low, high, step=abs(sweep.step))
        return FloatDistribution(float(low), float(high), step=abs(float(sweep.step)))
    choices: Any = list(override.sweep_iterator(Transformer.encode))
    return CategoricalDistribution(choices)


def _values(key: str, distribution: Any) -> list[Any]:
    if isinstance(distribution, CategoricalDistribution):
        return list(distribution.choices)
    if distribution.step is None:
        raise InputError(f"A grid needs separate values, but {key} is an interval.")
    count = round((distribution.high - distribution.low) / distribution.step)
    return [distribution.low + at * distribution.step for at in range(count + 1)]

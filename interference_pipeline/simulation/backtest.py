"""A design redrawn many times on real past outcomes, with known effects added, and analyzed."""

import math
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple, get_args

import numpy as np
import scipy

from interference_pipeline.arrays import Ints
from interference_pipeline.errors import DesignError, InputError
from interference_pipeline.inference.analysis import analyze_metric
from interference_pipeline.inference.decision import Goal, with_decision
from interference_pipeline.inference.metric_fit import MetricFit
from interference_pipeline.inference.outcomes import Untestable
from interference_pipeline.inference.result import Decision, Result
from interference_pipeline.inference.verdicts import verdict_of
from interference_pipeline.progress import track
from interference_pipeline.record import Record
from interference_pipeline.simulation.effects import (
    AddedEffects,
)
from interference_pipeline.simulation.past import PastDesign, PastExperiment
from interference_pipeline.simulation.processes import process_map
from interference_pipeline.spec import Design


class Range(Record):
    """A 95% interval for a figure, from the sampling error of the draws."""

    low: float
    high: float


class LaunchAccuracy(Record):
    """How the launch effect's estimates fell, in the metric's units."""

    truth: float
    """The true effect of treating everyone."""
    bias: float
    """The mean estimate less the truth."""
    rmse: float
    """The root mean squared error of the estimates."""
    std_error: float
    """The mean of the standard errors that the analysis gave."""


class Backtest(Record):
    """What the analysis said over many draws. Rates are shares of the draws."""

    draws: int
    false_alarm_rate: float
    """How often interference was detected with the direct effect alone, so that there was none."""
    detection_rate: float
    """How often interference was detected with both effects."""
    coverage: float | None
    """How often the launch effect's interval held the truth, among the draws that gave one."""
    launch_detection_rate: float
    """How often that interval left out 0."""
    decisions: dict[Decision, float]
    """How often each decision was reached."""
    intervals: dict[str, Range]
    """The sampling error of each of those rates and decisions, and of `rmse`, by name."""
    launch: LaunchAccuracy | None
    """None if no draw gave a launch effect."""
    mean: float
    """The metric's mean on the past days."""


class _Draw(NamedTuple):
    false_alarm: bool
    result: Result


def backtest(
    past: PastExperiment,
    cluster: Ints,
    design: Design,
    effects: AddedEffects,
    draws: int,
    processes: int = 1,
) -> Backtest:
    """Draw the design so many times, add the effects, and analyze each draw as a final result.

    The figures are the same on any number of `processes`.
    """
    analyze = partial(_analyze, PastDesign(past, cluster, design), effects)
    with process_map(analyze, range(draws), processes) as analyzed:
        tried = [draw for _ in track(range(draws), "Analyzing draws") if (draw := next(analyzed))]
    if not tried:
        raise DesignError("Every draw left a cell too small to analyze. Use larger clusters.")
    results = [draw.result for draw in tried]
    if all(result.status != "ok" for result in results):
        raise InputError(f"On the past days, {past.primary} allows no test. {results[0].problem}")
    truth = effects.launch_effect(past.outcomes.during, past.network, past.reached)
    launches = [r.effects.launch for r in results if r.effects and r.effects.launch]
    events = {
        "false_alarm_rate": [draw.false_alarm for draw in tried],
        "detection_rate": [result.verdict == "detected" for result in results],
        "coverage": [launch.low <= truth <= launch.high for launch in launches],
        "launch_detection_rate": [_leaves_out_zero(result) for result in results],
    }
    decisions = {d: [result.decision == d for result in results] for d in get_args(Decision)}
    intervals = {name: _wilson_interval(e) for name, e in (events | decisions).items() if e}
    accuracy = None
    if launches:
        errors = np.array([launch.estimate - truth for launch in launches])
        accuracy = LaunchAccuracy(
            truth=truth,
            bias=errors.mean(),
            rmse=np.mean(errors**2) ** 0.5,
            std_error=float(np.mean([launch.std_error for launch in launches])),
        )
        margin = 1.96 * np.std(errors**2) / math.sqrt(len(errors))
        low, high = np.sqrt(np.maximum(0, accuracy.rmse**2 + np.array([-margin, margin])))
        intervals["rmse"] = Range(low=low, high=high)
    rates: dict[str, Any] = {name: np.mean(e) if e else None for name, e in events.items()}
    return Backtest(
        draws=len(tried),
        **rates,
        decisions={name: np.mean(e) for name, e in decisions.items()},
        intervals=intervals,
        launch=accuracy,
        mean=past.mean,
    )


def _analyze(tried: PastDesign, effects: AddedEffects, number: int) -> _Draw | None:
    """One draw's result. Guardrails get no effect, and the other metrics do not decide."""
    if not (experiment := tried.draw(number)):
        return None
    past, drawn = tried.past, experiment.assignment
    goals = {name: past.goals.get(name, Goal()) for name in past.metrics}
    metrics = {n: m for n, m in past.metrics.items() if n == past.primary or goals[n].guardrail}
    metrics[past.primary] = past.with_effects(effects, drawn)
    results = {n: analyze_metric(experiment, m, n, goal=goals[n]) for n, m in metrics.items()}
    p_value = None if effects.spillover.size else results[past.primary].verdict_p_value
    if effects.spillover.size:
        direct_alone = past.with_effects(AddedEffects(effects.direct), drawn)
        with suppress(Untestable):
            p_value = MetricFit(experiment, direct_alone).verdict_p_value
    false_alarm = verdict_of(p_value, experiment.analysis.alpha) == "detected"
    return _Draw(false_alarm, with_decision(results, []))


def _leaves_out_zero(result: Result) -> bool:
    launch = result.effects and result.effects.launch
    return bool(launch and not launch.low <= 0 <= launch.high)


def _wilson_interval(events: Sequence[bool]) -> Range:
    """Wilson's interval for the chance of an event, which is sound at 0 and 1 too."""
    low, high = scipy.stats.binomtest(sum(events), len(events)).proportion_ci(method="wilson")
    return Range(low=low, high=high)

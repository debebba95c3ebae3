"""The changes that might sharpen a planned design, each tried on the same draws."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

from interference_pipeline.lifecycle.operations.history import History
from interference_pipeline.progress import track
from interference_pipeline.simulation.past import PastDesign, PastExperiment
from interference_pipeline.simulation.plan import Advice, AdviceKind
from interference_pipeline.simulation.trials import Trial, affordable, gain
from interference_pipeline.spec import HISTORY, Experiment

DRAWS = 8
CAP = 0.99
MAX_OTHER_METRICS = 3


class _Change(NamedTuple):
    kind: AdviceKind
    settings: dict[str, Any]
    tried: PastDesign


def measured_advice(history: History, spec: Experiment, best: PastDesign) -> list[Advice]:
    """What each change that the file does not have already would gain, however little."""
    if not (changes := list(_changes(history, spec, best))):
        return []
    draws = affordable(best.past.network, DRAWS)
    before, advice = Trial(best).run(draws), []
    for kind, settings, tried in track(changes, "Trying what might help"):
        if found := gain(before, Trial(tried).run(draws)):
            advice.append(Advice(kind=kind, gain=found, settings=settings))
    return advice


def _changes(history: History, spec: Experiment, best: PastDesign) -> Iterator[_Change]:
    full = {"sample": 1.0, "unit_sample": 1.0, "treated": 0.5}
    if edits := {key: value for key, value in full.items() if getattr(best.design, key) != value}:
        settings = {f"design.{key}": value for key, value in edits.items()}
        yield _Change("enrol", settings, replace(best, design=best.design.model_copy(update=edits)))
    for kind, settings, past in _analysis_changes(history, spec, best.past):
        yield _Change(kind, settings, replace(best, past=past))


def _analysis_changes(
    history: History, spec: Experiment, past: PastExperiment
) -> Iterator[tuple[AdviceKind, dict[str, Any], PastExperiment]]:
    analysis = spec.analysis
    if past.trigger_rate and analysis.trigger == "off":
        triggered = replace(past, analysis=analysis.model_copy(update={"trigger": "modelled"}))
        yield "trigger", {"analysis.trigger": "modelled"}, triggered
    if not history.activity:
        return
    names = list(dict.fromkeys([*analysis.covariates, HISTORY, *history.attribute_names]))
    if names != analysis.covariates:
        adjusted = analysis.model_copy(update={"adjust": "regression"})
        settings: dict[str, Any] = {"analysis.covariates": names}
        settings |= {"analysis.adjust": "regression"} if analysis.adjust != "regression" else {}
        with_all = replace(history.experiment(past.trigger_rate, names), analysis=adjusted)
        yield "covariates", settings, with_all
    primary, *others = past.metrics
    if (past.metrics[primary].cap or 1) > CAP:
        capped = {**past.metrics, primary: replace(past.metrics[primary], cap=CAP)}
        yield "cap", {f"metrics.{primary}.cap": CAP}, replace(past, metrics=capped)
    for name in [n for n in others if not spec.metrics[n].guardrail][:MAX_OTHER_METRICS]:
        reordered = replace(past, metrics={name: past.metrics[name], **past.metrics})
        if past.mean and reordered.mean:
            yield "metric", {"primary": name}, reordered

"""What is known before the experiment, and the choice between its prediction and the baseline."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from interference_pipeline.arrays import Array, Bools, Floats
from interference_pipeline.design.assignment import Assignment
from interference_pipeline.inference.metric_values import MetricValues
from interference_pipeline.inference.prediction import (
    Groups,
    Predictors,
    cross_fit,
    variance_explained,
)
from interference_pipeline.inference.result import VarianceReduction

CHANCE_GAIN = 10
"""A prediction must explain so many units' worth of variance more than the baseline, to be used."""


@dataclass(frozen=True)
class Covariates:
    """What is known of each unit before the experiment, besides the metric's own baseline."""

    names: Sequence[str]
    """The covariates as the user named them."""
    windows: Sequence[MetricValues] = ()
    """The metric's values in other windows before the experiment."""
    other_baselines: Sequence[Floats] = ()
    """The other metrics' baselines."""
    attributes: Sequence[Array] = ()
    """See `Predictors.attributes`."""

    def of(self, units: Bools, winsorized: Callable[[MetricValues], MetricValues]) -> "Covariates":
        """These units' covariates, with the metric's own windows winsorized as the metric is."""
        return Covariates(
            self.names,
            [winsorized(window[units]) for window in self.windows],
            [baseline[units] for baseline in self.other_baselines],
            [attribute[units] for attribute in self.attributes],
        )


def best_predictor(
    covariates: Covariates,
    during: MetricValues,
    before: MetricValues | None,
    participants: Assignment,
) -> tuple[MetricValues | None, VarianceReduction]:
    """The covariates' prediction of the metric, or the baseline if the prediction is no better."""
    groups = Groups(participants.cluster, participants.stratum_of_unit, participants.cell_of_unit)
    y, prediction = during.pooled(), _predict(covariates, during, before, groups)
    by_baseline = abs(variance_explained(y, before.pooled(), groups)) if before else 0
    by_all = variance_explained(y, prediction.pooled(), groups) if prediction else 0
    is_better = by_all > by_baseline + (1 - by_baseline) * CHANCE_GAIN / len(y)
    reduction = VarianceReduction(
        covariates=list(covariates.names),
        removed=by_all if is_better else by_baseline,
        by_baseline=by_baseline if before else None,
    )
    return prediction if is_better else before, reduction


def _predict(
    covariates: Covariates, during: MetricValues, before: MetricValues | None, groups: Groups
) -> MetricValues | None:
    """The participants' predicted values; None if nothing is known of them."""
    windows = [before, *covariates.windows] if before else covariates.windows
    history = [window.per for window in windows if window.per is not None]
    history += [*(window.pooled() for window in windows), *covariates.other_baselines]
    predictors = Predictors(history, covariates.attributes)
    if not any(predictors):
        return None
    if during.per is None:
        return MetricValues(during.value.mean() + cross_fit(predictors, [during.value], groups)[0])
    # These are the numerator and denominator whose linearized ratio is the predicted one.
    linearized, per = cross_fit(predictors, [during.pooled(), during.per], groups)
    per += during.per.mean()
    ratio = during.value.mean() / during.per.mean()
    return MetricValues(ratio * per + linearized * during.per.mean(), per)

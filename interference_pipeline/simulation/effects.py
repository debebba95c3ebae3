"""Known effects, added to real outcomes under the linear model."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from interference_pipeline.arrays import Bools, Floats, random_stream, safe_divide
from interference_pipeline.errors import InputError
from interference_pipeline.inference.metric_values import MetricValues
from interference_pipeline.inference.outcomes import Outcomes
from interference_pipeline.networks.base import Network

LARGEST_EFFECT = 1e15
BASE_CHANCE = 0.1
"""An inactive unit is as likely to trigger as if it had this share of the mean activity."""


class Effect(NamedTuple):
    """An effect, in the metric's units or as a share of each unit's own value."""

    size: float = 0
    is_relative: bool = False

    @classmethod
    def parse(cls, text: str, name: str) -> "Effect":
        """Read 0.5 or 2%. `name` is the flag or the setting that an error names."""
        number, is_relative = text.strip().removesuffix("%"), text.strip().endswith("%")
        try:
            size = float(number.replace("−", "-"))
        except ValueError:
            size = math.nan
        if not abs(size) < LARGEST_EFFECT:
            raise InputError(
                f"{name} must be a finite number in the metric's units, such as 0.5, or a "
                f"percentage, such as 2%. It is {text[:40]!r}."
            )
        return cls(size / 100 if is_relative else size, is_relative)

    def __str__(self) -> str:
        return f"{100 * self.size:g}%" if self.is_relative else f"{self.size:g}"


NO_EFFECT = Effect()


@dataclass(frozen=True)
class AddedEffects:
    """The effect of a unit's own treatment, and that of treating all of its neighbours."""

    direct: Effect = NO_EFFECT
    spillover: Effect = NO_EFFECT

    def on(self, values: MetricValues, network: Network, affected: Bools) -> MetricValues:
        """The values if these units get the feature. A ratio's denominator stays as it is."""
        share = network.neighbour_mean(affected)
        per, change = 1 if values.per is None else values.per, np.zeros(network.units)
        for effect, relative, absolute in (
            (self.direct, values.value * affected, per * affected),
            (self.spillover, values.value * share, per * network.by_importance(share)),
        ):
            change += effect.size * (relative if effect.is_relative else absolute)
        return MetricValues(values.value + change, values.per)

    def launch_effect(self, values: MetricValues, network: Network, reached: Bools) -> float:
        """The true effect on the metric of treating everyone, if these units reach the feature."""
        return metric_mean(self.on(values, network, reached)) - metric_mean(values)


def metric_mean(values: MetricValues) -> float:
    """The metric over all units: their mean, or a ratio of totals."""
    total = len(values.value) if values.per is None else values.per.sum()
    return float(safe_divide(values.value.sum(), total))


def winsorized_beforehand(outcomes: Outcomes) -> Outcomes:
    """The outcomes with their cap and floor applied, so that these cut no effect added later."""
    during, before, covariates = outcomes.during, outcomes.before, outcomes.covariates
    everyone = np.ones(len(during.value), bool)
    return replace(
        outcomes,
        during=outcomes.winsorized(during),
        before=before and outcomes.winsorized(before),
        covariates=covariates and covariates.of(everyone, outcomes.winsorized),
        cap=None,
        floor=None,
    )


def require_trigger_rate(rate: float | None) -> None:
    if rate is not None and not 0 < rate <= 1:
        raise InputError(
            f"The trigger rate is the share of units that reach the feature, so {rate:g} cannot be "
            "one. For a fifth of them, write 0.2."
        )


def likely_triggers(outcomes: Outcomes, rate: float, seed: int) -> Bools:
    """A guess at who reaches a feature: this share of the units, the more active the more likely.

    Triggers drawn without regard to activity would overstate what a triggered analysis gains.
    """
    units = len(outcomes.during.value)
    activity: Floats = np.abs(outcomes.before.magnitude) if outcomes.before else np.zeros(units)
    odds = BASE_CHANCE + safe_divide(activity, activity.mean())
    # The units whose exponential waiting times are shortest.
    waits = random_stream(seed, "triggers").exponential(size=units) / odds
    return np.asarray(waits <= np.quantile(waits, rate))

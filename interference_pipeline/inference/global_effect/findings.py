"""The global treatment effects of one metric, the shape of its spillover, and the doubts
on both.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from interference_pipeline.arrays import Bools
from interference_pipeline.inference.estimate import Estimate
from interference_pipeline.inference.global_effect.effect import FittedMetric, LaunchEffect
from interference_pipeline.inference.global_effect.shape import shape_of
from interference_pipeline.inference.result import Doubt, Shape
from interference_pipeline.networks.wording import Wording


class SharedDemand(NamedTuple):
    """The units that a launch effect is the mean over, where units compete for demand."""

    units: int
    share: float
    """Their share of all that their buyers spend."""


class LaunchEffects(NamedTuple):
    """What one metric's fit to exposure shows."""

    launch: LaunchEffect
    """The effect of treating everyone, or a table's units if `launch_to` says so."""
    table_launch: LaunchEffect | None
    """For a table that is part of the network, if `launch_to` is not given: its units' alone."""
    shape: Shape
    demand: SharedDemand | None


def estimate_launch_effects(
    fitted: FittedMetric, plain_difference: Estimate, alpha: float, has_few_events: bool
) -> LaunchEffects | None:
    """None if a ratio's fitted denominator would not stay above 0."""
    model = fitted.counterfactuals.model
    treated = model.table_units if model.launch_to == "table" else None
    shape = shape_of(fitted, alpha, has_few_events, treated)
    if not (launch := _launch(fitted, shape, treated, plain_difference)):
        return None
    table_launch = None
    if model.table_units is not None and model.launch_to is None:
        table_launch = _launch(fitted, shape, model.table_units, plain_difference)
    share = model.network.volume_share(model.averaged)
    demand = None if share is None else SharedDemand(int(model.averaged.sum()), share)
    return LaunchEffects(launch, table_launch, shape, demand)


def doubt_warnings(doubts: Sequence[Doubt], wording: Wording) -> list[str]:
    """A warning for each doubt that the fit raised. The others are worded where they are found."""
    warnings = {
        "fit_fails": (
            f"The fit fails: the outcome follows treated {wording.neighbours} in a way that none "
            "of the fitted shapes does, so the launch effect may lie outside its interval. A test "
            "by cluster, with a larger share treated, leaves less to the fit."
        ),
        "reaches_further": (
            "The spillover seems to reach past direct neighbours. The launch effect allows for two "
            "steps and no more, so it may lie outside its interval."
        ),
        "ends_unseen": wording.extrapolated,
    }
    return [warnings[doubt] for doubt in doubts if doubt in warnings]


def _launch(
    fitted: FittedMetric, shape: Shape, treated: Bools | None, plain_difference: Estimate
) -> LaunchEffect | None:
    found, further = fitted.launch(treated, plain_difference), None
    if "reaches_further" in shape.doubts:
        further = fitted.given("two steps").launch(treated, plain_difference)
    if not (found and further):
        return found
    return replace(
        found,
        effect=_allowing_for(found.effect, further.effect),
        bias=_allowing_for(found.bias, further.bias),
    )


def _allowing_for(estimate: Estimate, other: Estimate) -> Estimate:
    """The estimate, with the error that it would have if the other's model were the true one."""
    error = other.variance + (other.value - estimate.value) ** 2
    return replace(estimate, variance=max(estimate.variance, error))

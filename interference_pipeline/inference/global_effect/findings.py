"""The launch effects of one metric, the shape of its spillover, and the doubts on both."""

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
    """These units' share of all that their buyers spend."""


class LaunchEffects(NamedTuple):
    """What one metric's fit to exposure shows."""

    launch: LaunchEffect
    """The effect of treating everyone, or a table's units if `launch_to` says so."""
    table_launch: LaunchEffect | None
    """The effect of treating only a table's units, if they are part of the network.

    None if `launch_to` is given.
    """
    shape: Shape
    demand: SharedDemand | None


def estimate_launch_effects(
    fit: FittedMetric, plain_difference: Estimate, alpha: float, has_few_events: bool
) -> LaunchEffects | None:
    """The launch effects and the shape; None if a ratio's denominator would not stay above 0."""
    model = fit.counterfactuals.model
    treated = model.launched
    shape = shape_of(fit, alpha, has_few_events, treated)
    if not (launch := launch_effect(fit, shape, treated, plain_difference)):
        return None
    table_launch = None
    if model.table_units is not None and model.launch_to is None:
        table_launch = launch_effect(fit, shape, model.table_units, plain_difference)
    share = model.network.volume_share(model.averaged)
    demand = None if share is None else SharedDemand(int(model.averaged.sum()), share)
    return LaunchEffects(launch, table_launch, shape, demand)


def doubt_warnings(doubts: Sequence[Doubt], wording: Wording) -> list[str]:
    """A warning for each doubt that the fit raised. Other doubts are worded where they arise."""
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
        "untriggered_effect": (
            "Treated units that are not recorded as having reached the feature seem to have an "
            "effect too, which the launch effect leaves out. The record may be incomplete. Set "
            "`trigger: off` to count every treated unit."
        ),
        "wrong_direction": wording.wrong_direction,
        "few_creators": (
            "A few creators reach so much of the graph that their own draws carry the spillover. "
            "The launch effect's interval is wider for that, but the influence of an untreated "
            "creator cannot be measured, so the truth may still lie outside it."
        ),
        "ends_unseen": wording.extrapolated,
    }
    return [warnings[doubt] for doubt in doubts if doubt in warnings]


def launch_effect(
    fit: FittedMetric, shape: Shape, treated: Bools | None, plain_difference: Estimate
) -> LaunchEffect | None:
    """The launch effect, with wider intervals if spillover seems to go two steps."""
    launch, two_step = fit.launch(treated, plain_difference), None
    if "reaches_further" in shape.doubts:
        two_step = fit.requiring("two steps").launch(treated, plain_difference)
    if not (launch and two_step):
        return launch
    effect, bias = _widen(launch.effect, two_step.effect), _widen(launch.bias, two_step.bias)
    per_unit, other = launch.per_triggered, two_step.per_triggered
    per_unit = _widen(per_unit, other) if per_unit and other else None
    return replace(launch, effect=effect, bias=bias, per_triggered=per_unit)


def _widen(estimate: Estimate, other: Estimate) -> Estimate:
    """The estimate, with the mean squared error that it has if the `other`'s model is true."""
    mean_squared_error = other.variance + (other.value - estimate.value) ** 2
    return replace(estimate, variance=max(estimate.variance, mean_squared_error))

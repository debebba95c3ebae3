"""Several variants: which is best, whether that is clear, and one result that holds them all."""

import math
from collections.abc import Mapping, Sequence

from interference_pipeline.inference.decision import headroom
from interference_pipeline.inference.estimate import Estimate
from interference_pipeline.inference.result import Check, Decision, Result

ByVariant = Mapping[str, Mapping[str, Result]]
"""Results by variant, and then by metric, with the primary metric first."""
PREFERENCE: list[Decision | None] = ["ship", "inconclusive", None, "check_failed", "do_not_ship"]


def with_all_variants(results: ByVariant, alarmed: Sequence[str] = ()) -> dict[str, Result]:
    """The best variant's results by metric, each of which also holds the other variants'.

    The best has the most favourable decision and, among such, the best launch effect on the primary
    metric. At an interim look a variant with an alarm comes first: one of those `alarmed` for harm,
    or else one with an early alarm for interference.
    """
    primaries = {variant: next(iter(by_metric.values())) for variant, by_metric in results.items()}

    def rank(variant: str) -> tuple[object, ...]:
        primary, gain = primaries[variant], _gain(primaries[variant])
        alarms = variant not in alarmed, primary.verdict != "early_alarm"
        return *alarms, PREFERENCE.index(primary.decision), -gain.value if gain else math.inf

    best, *others = sorted(results, key=rank)
    combined = {}
    for metric, result in results[best].items():
        rest = {variant: results[variant][metric] for variant in others}
        rows = [row for each in (result, *rest.values()) for row in each.estimates]
        update: dict[str, object] = {"other_variants": rest, "estimates": rows}
        if result.decision:
            update["decisions"] = {v: primaries[v].decision for v in (best, *others)}
        if result.decision and rest:
            update["is_clearly_best"] = _is_clearly_best(result, list(rest.values()))
        combined[metric] = result.model_copy(update=update)
    return combined


def _gain(result: Result) -> Estimate | None:
    """The launch effect, or else the plain difference, signed so that more is better."""
    if not result.effects:
        return None
    effect = result.effects.launch or result.effects.lead
    df = result.launch_df or result.df or math.inf
    return Estimate(headroom(result, effect).estimate, effect.std_error**2, df)


def _is_clearly_best(best: Result, others: Sequence[Result]) -> bool:
    """Whether its launch effect is clearly better than that of each variant not ruled out by harm.

    Two variants share the control, so their errors go together. Taking the errors as independent
    makes the test cautious.
    """
    gain = _gain(best)
    if not (gain and best.effects and best.effects.launch):
        return False
    if best.decision in ("do_not_ship", "check_failed"):
        return False

    def beats(other: Estimate | None) -> bool:
        return bool(
            other and gain.value - other.value > gain.plus_errors([other]).margin(best.alpha)
        )

    return all(other.decision == "do_not_ship" or beats(_gain(other)) for other in others)


def worst_checks(checks: Mapping[str, Sequence[Check]]) -> list[Check]:
    """From each variant's checks, the worst of each name, with the variant that it is about."""
    if len(checks) == 1:
        return list(*checks.values())
    severity, worst = ("pass", "warn", "fail").index, dict[str, Check]()
    for variant, own in checks.items():
        for check in own:
            if check.name not in worst or severity(check.status) > severity(
                worst[check.name].status
            ):
                message = f"For the variant {variant}: {check.message}"
                worst[check.name] = check.model_copy(update={"message": message})
    return list(worst.values())

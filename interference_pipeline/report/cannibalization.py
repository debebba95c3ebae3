"""The words for a launch effect summed over units, and for the share of it that is cannibalized."""

from interference_pipeline.inference.result import Interval, Result
from interference_pipeline.report.formatting import point, span
from interference_pipeline.report.labels import is_by_cluster, is_interim, is_of_a_part, wording_of
from interference_pipeline.report.percentages import is_too_uncertain

WIDEST_INTERVAL = 2
"""The width, as a share, beyond which the cannibalized share is left out."""


def whole_percent(share: float) -> str:
    return f"{round(100 * share)}%".replace("-", "−")


def is_informative(share: Interval) -> bool:
    """Whether the interval of the cannibalized share is narrow enough to be worth showing."""
    return share.high - share.low <= WIDEST_INTERVAL and not is_too_uncertain(share.low, share.high)


def describe_totals(result: Result) -> str:
    """Sentences on a market's total launch effect; empty if there is none."""
    if not (effects := result.effects):
        return ""
    lines, is_part = [], is_of_a_part(result)
    if total := effects.market_launch:
        lines.append(
            f"Summed over {'these' if is_part else 'the whole market of'} {result.market_units:,} "
            f"units, the launch effect is about {point(total)}, from {span(total)}."
        )
    if is_part and effects.launch:
        lines.append(
            f"The units here hold {result.market_share:.1%} of the volume that they compete for, "
            "and what the rest would gain or lose is not counted."
        )
    return " ".join(lines)


def describe_cannibalization(result: Result) -> str:
    """A sentence on the share that is cannibalized, which claims no more than the verdict does.

    It is empty outside a market, before a conclusion, and if the share is too uncertain.
    """
    effects = result.effects
    if not (effects and (share := effects.cannibalized) and is_informative(share)):
        return ""
    if is_interim(result) or result.conclusion == "check_failed":
        return ""
    bounds, whom = f"{whole_percent(share.low)} to {whole_percent(share.high)}", "a unit's rivals"
    if is_by_cluster(result):
        whom += " in other clusters"
    verb = "taken from" if effects.lead.estimate > 0 else "made up by"
    predicate = f"of the plain difference is {verb} {whom}, {wording_of(result).neighbours_are}."
    if share.high < 0:
        return f"By the fit, there is no cannibalization: the effect carries over to {whom}."
    if result.verdict != "detected":
        return f"The verdict does not show cannibalization. By the fit, {bounds} {predicate}"
    if share.low > 0:
        return f"Cannibalization: about {whole_percent(share.estimate)} ({bounds}) {predicate}"
    return f"The size of any cannibalization is unsure: {bounds} {predicate}"

"""The words for a market, in the names of the user's own columns."""

from interference_pipeline.inference.result import Effects, Interval, Result
from interference_pipeline.networks.market import Sides
from interference_pipeline.report.formatting import point, span
from interference_pipeline.report.names import is_by_cluster, is_of_a_part


def plural(column: str) -> str:
    return column if column.endswith("s") else f"{column}s"


def rivals_are(sides: Sides) -> str:
    return f"the other {plural(sides.source)} that share its {plural(sides.via)}"


def whole_percent(share: float) -> str:
    return f"{round(100 * share)}%".replace("-", "−")


def describe_market(result: Result, effects: Effects) -> str:
    """The launch in all, and how much of the plain difference is cannibalized."""
    if not (sides := result.market):
        return ""
    lines, is_part = [], is_of_a_part(result)
    if total := effects.market_launch:
        lines.append(
            f"Summed over {'these' if is_part else 'the whole market of'} {result.market_units:,} "
            f"{plural(sides.source)}, the launch effect is about {point(total)}, from "
            f"{span(total)}."
        )
    if is_part and effects.launch:
        lines.append(
            f"The units here hold {result.market_share:.1%} of their {plural(sides.via)}' volume, "
            "and what the rest would gain or lose is not counted."
        )
    if effects.cannibalized:
        lines.append(_cannibalization(result, sides, effects.cannibalized, effects.lead))
    return " ".join(lines)


def _cannibalization(result: Result, sides: Sides, share: Interval, lead: Interval) -> str:
    """It claims no more than the verdict does."""
    bounds, whom = f"{whole_percent(share.low)} to {whole_percent(share.high)}", "a unit's rivals"
    if is_by_cluster(result):
        whom += " in other clusters"
    taken = "taken from" if lead.estimate > 0 else "made up by"
    fate = f"of the plain difference is {taken} {whom}, {rivals_are(sides)}."
    if share.high < 0:
        return f"By the fit, there is no cannibalization: the effect carries over to {whom}."
    if result.verdict != "detected":
        return f"The verdict does not show cannibalization. By the fit, {bounds} {fate}"
    if share.low > 0:
        return f"Cannibalization: about {whole_percent(share.estimate)} ({bounds}) {fate}"
    return f"The size of any cannibalization is unsure: {bounds} {fate}"

"""The words for a launch effect summed over units, and for the share of it that is cannibalized."""

from interference_pipeline.inference.result import Effects, Interval, Result
from interference_pipeline.networks.wording import plural
from interference_pipeline.report.formatting import point, span
from interference_pipeline.report.labels import is_by_cluster, is_of_a_part, wording_of


def whole_percent(share: float) -> str:
    return f"{round(100 * share)}%".replace("-", "−")


def describe_totals(result: Result, effects: Effects) -> str:
    """Sentences on a market's total launch effect and cannibalized share, if there are any."""
    lines, is_part, wording = [], is_of_a_part(result), wording_of(result)
    if total := effects.market_launch:
        lines.append(
            f"Summed over {'these' if is_part else 'the whole market of'} {result.market_units:,} "
            f"{wording.units}, the launch effect is about {point(total)}, from "
            f"{span(total)}."
        )
    if is_part and effects.launch:
        buyers = plural(wording.degree_counts)
        lines.append(
            f"The units here hold {result.market_share:.1%} of their {buyers}' volume, "
            "and what the rest would gain or lose is not counted."
        )
    if effects.cannibalized:
        lines.append(_cannibalization(result, effects.cannibalized, effects.lead))
    return " ".join(lines)


def _cannibalization(result: Result, share: Interval, lead: Interval) -> str:
    """A sentence on the share that is cannibalized, which claims no more than the verdict does."""
    bounds, whom = f"{whole_percent(share.low)} to {whole_percent(share.high)}", "a unit's rivals"
    if is_by_cluster(result):
        whom += " in other clusters"
    verb = "taken from" if lead.estimate > 0 else "made up by"
    predicate = f"of the plain difference is {verb} {whom}, {wording_of(result).neighbours_are}."
    if share.high < 0:
        return f"By the fit, there is no cannibalization: the effect carries over to {whom}."
    if result.verdict != "detected":
        return f"The verdict does not show cannibalization. By the fit, {bounds} {predicate}"
    if share.low > 0:
        return f"Cannibalization: about {whole_percent(share.estimate)} ({bounds}) {predicate}"
    return f"The size of any cannibalization is unsure: {bounds} {predicate}"

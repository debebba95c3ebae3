"""The words for a market, in the names of the user's own columns."""

from interference_pipeline.graph.market import Sides
from interference_pipeline.inference.result import Effects, Result
from interference_pipeline.report.figures import point, span
from interference_pipeline.report.names import is_of_a_part


def plural(column: str) -> str:
    return column if column.endswith("s") else f"{column}s"


def others(sides: Sides | None) -> str:
    """What a unit is joined to."""
    return "rivals" if sides else "neighbours"


def rivals_are(sides: Sides) -> str:
    return f"the other {plural(sides.source)} that share its {plural(sides.via)}"


def describe_market(result: Result, effects: Effects) -> str:
    """The launch in all, and how much of the plain difference is cannibalized."""
    if not (sides := result.market):
        return ""
    lines = []
    if total := effects.market_launch:
        whose = "the table's" if is_of_a_part(result) else "the whole market of"
        lines.append(
            f"For {whose} {result.market_units:,} {plural(sides.source)}, a launch comes to about "
            f"{point(total)}, from {span(total)}."
        )
    if share := effects.cannibalized:
        bounds = f"{share.low:.0%} to {share.high:.0%}".replace("-", "−")
        taken = "taken from" if effects.lead.estimate > 0 else "made up by"
        whom = f"a unit's rivals, {rivals_are(sides)}"
        if share.low > 0:
            lines.append(
                f"Cannibalization: about {share.estimate:.0%} of the plain difference ({bounds}) "
                f"is {taken} {whom}."
            )
        elif share.high < 0:
            lines.append(f"Rather than cannibalization, the effect carries over to {whom}.")
        else:
            lines.append(
                f"Cannibalization is neither shown nor ruled out: {bounds} of the plain difference "
                f"is {taken} {whom}."
            )
    return " ".join(lines)

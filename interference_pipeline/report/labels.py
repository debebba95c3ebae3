"""The labels and short answers in which results are described."""

from interference_pipeline.design.cells import VARIANTS
from interference_pipeline.inference.result import (
    Conclusion,
    Decision,
    Interval,
    Result,
    SpilloverTest,
)
from interference_pipeline.inference.verdicts import is_doubted
from interference_pipeline.networks.features import Pattern
from interference_pipeline.networks.kinds import kind_of
from interference_pipeline.networks.wording import Wording
from interference_pipeline.report.formatting import spans_zero
from interference_pipeline.report.percentages import comparable_rows

EFFECTS = {
    "unit": "Ordinary A/B test (unit arm)",
    "cluster": "Cluster arm",
    "delta": "Δ′, unit less cluster",
    "launch": "Launch to everyone",
    "market_launch": "Launch, whole market",
    "bias": "Ordinary test's error",
    "table_launch": "Launch to the table's units",
    "table_bias": "Ordinary test's error for that",
    "spillover": "Spillover γ",
    "linear_launch": "Launch, if linear",
}
"""The label of each estimand that the table of effects shows, in that table's order."""
BY_CLUSTER = {
    "cluster": "Treated less control clusters",
    "bias": "That difference's error",
    "table_bias": "The difference's error for that",
}
"""The labels that replace some of EFFECTS in a test by cluster."""
VERDICTS = {
    "detected": "detected",
    "not_detected": "not detected",
    "interim": "no verdict yet",
    "early_alarm": "early alarm",
    "untestable": "cannot be tested",
}
CONCLUSIONS: dict[Conclusion, str] = {
    "biased": "biased",
    "close_enough": "close enough",
    "inconclusive": "inconclusive",
    "check_failed": "check failed",
}
DECISIONS: dict[Decision, str] = {
    "ship": "Ship",
    "do_not_ship": "Do not ship",
    "inconclusive": "Inconclusive",
    "check_failed": "Check failed",
}
PATTERNS: dict[Pattern, str] = {
    "straight": (
        "shows no clear departure from a straight line in the treated share of {0.neighbours}"
    ),
    "treated_pairs": "shows only between treated pairs",
    "untreated_only": "shows only in untreated units",
    "differs_by_variant": "differs between treated and untreated units",
    "grows_with_friends": "grows with the number of {0.friends}",
    "saturates": "comes mostly from the first treated {0.friends}",
    "tips": "sets in only when most {0.friends} are treated",
    "grows_with_baseline": "is larger for units with a higher baseline",
    "from_popular_friends": "comes mostly from well-connected {0.friends}",
}
"""How each shape of spillover ends the sentence "The spillover ...". {0} is a `Wording`."""


def wording_of(result: Result) -> Wording:
    """The words for the result's kind of network."""
    return kind_of(result.market, result.directed).wording


def test_names(result: Result) -> dict[str, str]:
    """What the report calls each test, by its key in the settings."""
    neighbour = wording_of(result).neighbour_test
    return {"delta": "Δ′ test", "neighbour": neighbour, "combined": "combined test"}


def variant_heading(variant: str) -> str:
    """A variant's name above a column. Users' own names stay as they wrote them."""
    return variant.capitalize() if variant in VARIANTS else variant


def spillover_test(result: Result, name: str) -> SpilloverTest | None:
    """The result's test of this name, if the data allowed it."""
    return {
        "delta": result.delta_test,
        "neighbour": result.neighbour_test,
        "combined": result.combined_test,
    }[name]


def is_interim(result: Result) -> bool:
    return result.verdict in ("interim", "early_alarm")


def is_by_cluster(result: Result) -> bool:
    return result.arms == ["cluster"]


def name_of_plain_difference(result: Result) -> str:
    return "Clusters' difference" if is_by_cluster(result) else "Ordinary A/B test"


def is_of_a_part(result: Result) -> bool:
    """Whether the result's units are only some of those that their buyers choose among."""
    return result.market_share is not None and result.market_share < 1


def has_one_arm(result: Result) -> bool:
    return len(result.arms) == 1


def shown_effects(result: Result) -> dict[str, Interval]:
    """The rows of estimates that the table of effects shows, in its order."""
    rows = comparable_rows(result)
    keys = [key for key in EFFECTS if key != "unit" or not is_by_cluster(result)]
    return {key: rows[key] for key in keys if key in rows}


def effect_name(result: Result, key: str) -> str:
    """The effect's label, with a mark for the model that it rests on; see `launch_mark`."""
    names = EFFECTS | BY_CLUSTER if is_by_cluster(result) else EFFECTS
    name = names["table_launch" if key == "launch" and result.launch_to == "table" else key]
    if key == "market_launch" and is_of_a_part(result):
        name = f"Launch, {result.market_units:,} units summed"
    if key in ("spillover", "linear_launch"):
        return f"{name} *"
    return name if key in ("unit", "cluster", "delta") else f"{name}{launch_mark(result)}"


def launch_mark(result: Result) -> str:
    """† if the launch effect averages over fitted shapes, or * if it rests on the linear model."""
    return " †" if result.shape else "" if is_by_cluster(result) else " *"


def answer(result: Result) -> str:
    """A metric's conclusion in a word or two. With one arm, it is about the launch."""
    if result.conclusion not in ("biased", "check_failed") and result.ramp and result.ramp.moved:
        return "effect moved"
    is_final = result.effects and not is_interim(result)
    if has_one_arm(result) and is_final and result.conclusion != "check_failed":
        return launch_answer(result)
    return CONCLUSIONS[result.conclusion] if result.conclusion else VERDICTS[result.verdict]


def launch_answer(result: Result) -> str:
    """In a few words, whether a launch would raise or lower the metric."""
    launch = result.effects.launch if result.effects else None
    if not launch or spans_zero(launch):
        return "inconclusive"
    verb = "raise" if launch.estimate > 0 else "lower"
    return f"launch may {verb} it" if is_doubted(result) else f"launch {verb}s it"


def verdict_label(result: Result) -> str:
    """The verdict in words, followed by the `answer` if that says more."""
    verdict, words = VERDICTS[result.verdict], answer(result)
    return words if has_one_arm(result) or words == verdict else f"{verdict}, {words}"


def describe_shape(result: Result) -> str:
    """A sentence on the spillover's shape; empty if the fit shows no pattern."""
    if not (result.shape and result.shape.patterns):
        return ""
    wording = wording_of(result)
    *first, last = (PATTERNS[pattern].format(wording) for pattern in result.shape.patterns)
    return f"The spillover {', '.join(first)}, and {last}." if first else f"The spillover {last}."

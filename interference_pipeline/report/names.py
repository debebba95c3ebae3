"""What things are called in a result's words."""

from interference_pipeline.inference.result import Conclusion, Pattern, Result

EFFECTS = {
    "unit": "Ordinary A/B test (unit arm)",
    "cluster": "Cluster arm",
    "delta": "Δ′, unit less cluster",
    "launch": "Launch to everyone",
    "bias": "Ordinary test's error",
    "table_launch": "Launch to the table's units",
    "table_bias": "Ordinary test's error for that",
    "spillover": "Spillover γ",
    "linear_launch": "Launch, if linear",
}
TESTS = {"delta": "Δ′ test", "neighbour": "neighbour test", "combined": "combined test"}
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
TONES = {
    "biased": "detected",
    "early alarm": "detected",
    "close enough": "clear",
    "inconclusive": "unsure",
    "check failed": "trouble",
    "cannot be tested": "trouble",
}
"""Of a conclusion or a verdict, in its words."""
PATTERNS: dict[Pattern, str] = {
    "straight": "shows no clear departure from a straight line in the treated share of neighbours",
    "treated_pairs": "shows only between treated pairs",
    "untreated_only": "shows only in untreated units",
    "differs_by_variant": "differs between treated and untreated units",
    "grows_with_friends": "grows with the number of friends",
    "saturates": "comes mostly from the first treated friends",
    "tips": "sets in only when most friends are treated",
    "grows_with_baseline": "is larger for units with a higher baseline",
    "from_popular_friends": "comes mostly from well-connected friends",
}


def is_interim(result: Result) -> bool:
    return result.verdict in ("interim", "early_alarm")


def effect_name(result: Result, key: str) -> str:
    """Marked with the model that it rests on. A result without a shape has only the linear one."""
    name = EFFECTS["table_launch" if key == "launch" and result.launch_to == "table" else key]
    if key in ("unit", "cluster", "delta"):
        return name
    return (
        f"{name} †" if result.shape and key not in ("spillover", "linear_launch") else f"{name} *"
    )


def answer(verdict: str, conclusion: Conclusion | None) -> str:
    """The conclusion, or the verdict if there is none."""
    return CONCLUSIONS[conclusion] if conclusion else VERDICTS[verdict]


def standing(result: Result) -> str:
    """The verdict, and the conclusion if there is one."""
    verdict = VERDICTS[result.verdict]
    return f"{verdict}, {CONCLUSIONS[result.conclusion]}" if result.conclusion else verdict

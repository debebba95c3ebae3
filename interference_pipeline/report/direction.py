"""The words for which way spillover runs along a directed graph's edges."""

from typing import get_args

from interference_pipeline.choices import OneWay
from interference_pipeline.inference.result import Result
from interference_pipeline.networks.directed_wording import DirectedWording
from interference_pipeline.report.percentages import comparable_rows, figure_of

ESTIMANDS: dict[OneWay, str] = {
    "source_affects_target": "spillover_from_source",
    "target_affects_source": "spillover_from_target",
}


def describe_direction(result: Result) -> str:
    """The stated direction, or the one that was found; empty unless the graph is directed."""
    if not (result.directed and result.shape):
        return ""
    wording, rows = DirectedWording(result.directed), comparable_rows(result)
    if result.directed.direction != "estimate":
        return f"Influence is taken to run {wording.flow(result.directed.direction)}."
    if not all(name in rows for name in ESTIMANDS.values()):
        return "Every edge is returned, so the two directions cannot be told apart."
    clear = result.shape.directions
    first, second = sorted(get_args(OneWay), key=lambda direction: direction not in clear)
    figures = [figure_of(result, rows[ESTIMANDS[direction]]) for direction in (first, second)]
    if len(clear) == 1:
        return (
            f"Spillover runs {wording.flow(first)}, where it is {figures[0]}. "
            f"None is clear the other way: {figures[1]}."
        )
    opening = "Spillover runs both ways" if clear else "Neither direction shows a clear spillover"
    return f"{opening}: {figures[0]} {wording.flow(first)}, and {figures[1]} the other way."

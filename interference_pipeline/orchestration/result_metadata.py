"""What the materialization of a result shows in Dagster."""

from typing import Any

import dagster as dg

from interference_pipeline.inference.look import Look
from interference_pipeline.inference.result import main_rows
from interference_pipeline.lifecycle.run import RunContext
from interference_pipeline.lifecycle.stages import pre_period_balance
from interference_pipeline.report import details
from interference_pipeline.report.render import markdown_details, markdown_result
from interference_pipeline.report.summary import summarize_look

PLOTTED = {"delta", "std_error", "p_value", "unit_effect", "cluster_effect"}
"""The fields of a `Result` that Dagster charts over time."""


def result_metadata(run: RunContext, look: Look) -> dict[str, Any]:
    """The story, the details, the plots and the figures that Dagster charts over time."""
    # Loaded here because it brings matplotlib with it.
    from interference_pipeline.report import plots

    (metric, result), summary = look.primary, summarize_look(look)
    story = summary.story
    entries: dict[str, Any] = {"headline": story.headline, "verdict": story.verdict}
    entries |= {"effect": str(story.effect)} if story.effect else {}
    texts = {"summary": markdown_result(summary), "details": markdown_details(summary)}
    entries |= {name: dg.MetadataValue.md(text) for name, text in texts.items() if text}
    if result.conclusion:
        entries["conclusion"] = result.conclusion
    if result.effects:
        design = pre_period_balance.STAGE.current(run.store)
        balance = pre_period_balance.comparisons_of(design.version)
        plot = plots.effects_plot(result, details.aa_interval(balance, metric, result))
        entries["plot"] = dg.MetadataValue.md(f"![Effects with their intervals]({plot})")
        rows = main_rows(result.estimates)
        entries |= {name: rows[name].estimate for name in ("spillover", "launch") if name in rows}
    if result.shape:
        plot = plots.shape_plot(result.shape, summary.neighbours)
        caption = f"The outcome by treated {summary.neighbours}"
        entries["shape"] = dg.MetadataValue.md(f"![{caption}]({plot})")
    # As in the report, an interim look shows no p-value.
    fields = PLOTTED if look.status == "final" else PLOTTED - {"p_value"}
    return entries | result.model_dump(include=fields, exclude_none=True)

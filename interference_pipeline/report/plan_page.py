"""The plan as one HTML file that needs nothing else."""

from interference_pipeline.report import plan as words
from interference_pipeline.report.next_steps import EDIT
from interference_pipeline.report.plots import lengths_plot
from interference_pipeline.report.render import templates


def render_plan(report: words.PlanReport) -> str:
    plan, page = report.plan, templates().get_template("plan.html")
    lengths = words.lengths_table(plan)
    return page.render(
        name=report.name,
        summary=words.summarize_plan(report),
        step=EDIT,
        settings=words.settings_text(plan),
        plot=lengths_plot(plan) if lengths.rows else None,
        lengths=lengths,
        advice=words.advice_table(plan),
        options=words.options_table(plan),
        counts=words.counts_table(report),
    )

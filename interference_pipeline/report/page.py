"""The report: one HTML file that needs nothing else."""

import datetime as dt
from dataclasses import dataclass

from interference_pipeline.inference.look import Look
from interference_pipeline.inference.result import Result
from interference_pipeline.report import details, plots
from interference_pipeline.report.blocks import TextTable
from interference_pipeline.report.cannibalization import describe_totals
from interference_pipeline.report.data import ReportData
from interference_pipeline.report.design_summary import detectable, summarize_design
from interference_pipeline.report.interference import describe_bias
from interference_pipeline.report.labels import (
    VERDICTS,
    describe_shape,
    has_one_arm,
    wording_of,
)
from interference_pipeline.report.metric_units import unit_of
from interference_pipeline.report.next_steps import PLAN, Step, next_step
from interference_pipeline.report.parts import sections_of
from interference_pipeline.report.precision import describe_covariates, describe_trigger
from interference_pipeline.report.ramp import ramp_table
from interference_pipeline.report.render import templates
from interference_pipeline.report.result_tables import effects_table
from interference_pipeline.report.summary import summarize_look

SEVERITY = ("fail", "warn", "pass")


@dataclass(frozen=True)
class Card:
    """One of the figures at the top of a design's page."""

    label: str
    value: str
    detail: str


def render_page(data: ReportData) -> str:
    look, design = data.look, data.design
    checks = look.checks if look else design.checks
    results = look.metrics if look else {}
    primary = look.primary[0] if look else design.metric
    shows_power = design.can_detect and not look
    page = templates().get_template("report.html")
    return page.render(
        data=data,
        summary=summarize_look(look) if look else None,
        design=summarize_design(data.name, design, launched=bool(data.launched)),
        step=_next_step(data),
        plan_step=None if data.launched or design.lineage else PLAN,
        wording=design.wording,
        unit=unit_of(primary, data) if primary else None,
        metric=primary,
        power=plots.power_plot(design.power, design.alpha) if shows_power else None,
        cards=[] if look else _design_cards(data),
        metrics=[_metric_section(data, name, result) for name, result in results.items()],
        primary=_primary_sections(data, look) if look and look.primary[1].effects else None,
        checks=sorted(checks, key=lambda check: SEVERITY.index(check.status)),
        balance=details.balance_table(data.balance),
        graph=details.graph_table(design),
        drift=details.drift_table(design, look.drift if look else None),
        sizes=plots.sizes_plot(data.sizes),
        settings=details.settings_table(data.experiment),
        versions=TextTable(["Asset", "Version"], [list(row) for row in data.versions.items()]),
    )


def _next_step(data: ReportData) -> Step:
    look, design = data.look, data.design
    stage = look.status if look else "launched" if data.launched else "designed"
    is_unfit = design.hopeless or any(check.status == "fail" for check in design.checks)
    decision = look.decision if look else None
    return next_step(stage, decision, needs_mending=is_unfit and stage == "designed")


def _design_cards(data: ReportData) -> list[Card]:
    power = data.design.power
    sizes = {
        "Spillover that Δ′ can detect": (power.detectable, power.relative),
        "With the combined test": (power.detectable_combined, power.relative_combined),
    }
    if data.design.cells.has_one_arm:
        launch = (power.launch.detectable, power.launch.relative) if power.launch else (None, None)
        sizes = {"Launch effect that it can detect": launch}
    return [
        *(Card(label, detectable(*size), "with 80% power") for label, size in sizes.items()),
        Card(
            data.design.wording.cohesion,
            f"{(power.drift or power).rho_c:.0%}",
            f"ρ_C{' on days held out' if power.drift else ''}, over {power.clusters:,} clusters",
        ),
    ]


def _metric_section(data: ReportData, name: str, result: Result) -> dict[str, object]:
    """The template's values for one metric's section."""
    section: dict[str, object] = {
        "name": name,
        "verdict": VERDICTS[result.verdict],
        "unit": (unit := unit_of(name, data)),
        "problem": None if result.effects else result.problem,
    }
    if not result.effects:
        return section
    is_primary = data.look is not None and name == data.look.primary[0]
    # The primary metric's trigger is described beside the scorecard.
    precision = "" if is_primary else describe_trigger(result), describe_covariates(result)
    aa_test = details.aa_interval(data.balance, name, result)
    return section | {
        "plot": plots.effects_plot(result, aa_test, with_delta=is_primary),
        "effects": effects_table(result, with_delta=is_primary),
        "notes": list(filter(None, (describe_bias(result), describe_totals(result), *precision))),
        "means": details.means_table(result, unit),
        "shape": result.shape and plots.shape_plot(result.shape, wording_of(result).neighbours),
        "shape_words": describe_shape(result) or "The data shows no clear spillover to describe.",
        "test": details.delta_table(result)
        if is_primary and not has_one_arm(result)
        else details.spillover_table(result, is_primary=is_primary),
        "ramp": result.ramp and ramp_table(result, result.ramp),
        "parts": [] if is_primary else [t for part in sections_of(result) for t in part.tables],
    }


def _primary_sections(data: ReportData, look: Look) -> dict[str, object]:
    """The template's values for the sections that only the primary metric has."""
    result, start = look.primary[1], dt.date.fromisoformat(data.experiment["start"])
    delta = result.effects and result.effects.delta
    label = "Launch effect" if has_one_arm(result) else "Δ′"
    return {
        "days": data.by_day and plots.days_plot(data.by_day, start),
        "days_note": _days_note(data, look),
        "ramp": result.ramp and plots.ramp_plot(result.ramp),
        "looks": data.looks and plots.looks_plot(data.looks, label, start, look.planned_days),
        "looks_of": label,
        "strata": delta and plots.strata_plot(result.strata, delta),
        "opinions": delta and details.spillover_tests_table(result),
    }


def _days_note(data: ReportData, look: Look) -> str:
    name, result = look.primary
    note = f"It shows {unit_of(name, data, daily=True)}, with no cap and no adjustment."
    if result.other_variants and not has_one_arm(result):
        note += " Dashed lines are the cluster arm."
    units = sum({(day.arm, day.variant): day.units for day in data.by_day}.values())
    return f"{note} From {units:,} of the units." if units < result.units else note

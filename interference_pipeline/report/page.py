"""The report: one HTML file that needs nothing else."""

import datetime as dt
from dataclasses import dataclass

from interference_pipeline.inference.look import Look
from interference_pipeline.inference.result import Result, main_rows
from interference_pipeline.report import details, formatting, plots
from interference_pipeline.report.blocks import TextTable
from interference_pipeline.report.data import ReportData
from interference_pipeline.report.design_summary import detectable, summarize_design
from interference_pipeline.report.labels import (
    describe_shape,
    effect_name,
    has_one_arm,
    is_by_cluster,
    verdict_label,
    wording_of,
)
from interference_pipeline.report.ramp import ramp_table
from interference_pipeline.report.render import templates
from interference_pipeline.report.result_tables import effects_table, is_greyed
from interference_pipeline.report.scorecard import scorecard, unit_of
from interference_pipeline.report.summary import changed_result, rehearsal_warnings, summarize_look

SEVERITY = ("fail", "warn", "pass")


@dataclass(frozen=True)
class Card:
    """One of the headline figures at the top of the page."""

    label: str
    value: str
    detail: str
    is_greyed: bool = False


def render_page(data: ReportData) -> str:
    look, design = data.look, data.design
    design_summary = summarize_design(data.name, design, launched=bool(data.launched))
    checks = look.checks if look else design.checks
    results = look.metrics if look else {}
    primary = look.primary[0] if look else design.metric
    shows_power = design.can_detect and not look
    page = templates().get_template("report.html")
    return page.render(
        data=data,
        summary=summarize_look(look) if look else design_summary,
        design=design_summary,
        wording=design.wording,
        notices=[*changed_result(look), *rehearsal_warnings(look)] if look else [],
        scorecard=scorecard(look, data) if look else [],
        unit=unit_of(primary, data) if primary else None,
        metric=primary,
        power=plots.power_plot(design.power, design.alpha) if shows_power else None,
        cards=_result_cards(look.primary[1]) if look else _design_cards(data),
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


def _result_cards(result: Result) -> list[Card]:
    """Cards for the plain difference, the launch effect, and the bias or a market's total."""
    third = "market_launch" if result.effects and result.effects.market_launch else "bias"
    lead = "Treated less control clusters" if is_by_cluster(result) else "An ordinary A/B test says"
    labels = {result.arms[0]: lead} | {key: effect_name(result, key) for key in ("launch", third)}
    if has_one_arm(result):
        labels = {"launch": labels["launch"]} | labels
    return [
        Card(
            label,
            formatting.with_relative(effect),
            f"{formatting.confidence_level(result.alpha)} interval {formatting.span(effect)}",
            is_greyed(result, key),
        )
        for key, label in labels.items()
        if (effect := main_rows(result.estimates).get(key))
    ]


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
        "verdict": verdict_label(result),
        "unit": (unit := unit_of(name, data)),
        "problem": None if result.effects else result.problem,
    }
    if not result.effects:
        return section
    is_primary = data.look is not None and name == data.look.primary[0]
    aa_test = details.aa_interval(data.balance, name, result.alpha)
    return section | {
        "plot": plots.effects_plot(result, aa_test, with_delta=is_primary),
        "effects": effects_table(result, with_delta=is_primary),
        "means": details.means_table(result, unit),
        "shape": result.shape and plots.shape_plot(result.shape, wording_of(result).neighbours),
        "shape_words": describe_shape(result) or "The data shows no clear spillover to describe.",
        "test": details.delta_table(result)
        if is_primary and not has_one_arm(result)
        else details.spillover_table(result, is_primary=is_primary),
        "ramp": result.ramp and ramp_table(result, result.ramp),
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
    note = f"In {unit_of(name, data, daily=True)}, with no cap and no adjustment."
    units = sum({(day.arm, day.variant): day.units for day in data.by_day}.values())
    return f"{note} From {units:,} of the units." if units < result.units else note

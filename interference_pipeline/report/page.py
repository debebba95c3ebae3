"""The report: one HTML file that needs nothing else."""

import datetime as dt
from dataclasses import dataclass

from interference_pipeline.inference.look import Look
from interference_pipeline.inference.result import Result
from interference_pipeline.report import details, figures, plots
from interference_pipeline.report.advice import describe_shape
from interference_pipeline.report.blocks import Grid
from interference_pipeline.report.design_summary import detectable, summarize_design
from interference_pipeline.report.dossier import Dossier
from interference_pipeline.report.grids import effects_grid, is_noise
from interference_pipeline.report.names import effect_name, standing
from interference_pipeline.report.render import templates
from interference_pipeline.report.scorecard import scorecard, unit_of
from interference_pipeline.report.summary import rehearsal, summarize_look

SEVERITY = ("fail", "warn", "pass")


@dataclass(frozen=True)
class Card:
    label: str
    value: str
    detail: str
    is_noise: bool = False


def render_page(dossier: Dossier) -> str:
    look, design = dossier.look, dossier.design
    before = summarize_design(dossier.name, design, launched=bool(dossier.launched))
    checks = look.checks if look else design.checks
    results = look.metrics if look else {}
    primary = look.primary[0] if look else design.metric
    page = templates().get_template("report.html")
    return page.render(
        dossier=dossier,
        summary=summarize_look(look) if look else before,
        design=before,
        rehearsal=rehearsal(look) if look else [],
        scorecard=scorecard(look, dossier.experiment) if look else [],
        unit=unit_of(primary, dossier.experiment) if primary else None,
        metric=primary,
        power=_power_plot(dossier),
        cards=_result_cards(look.primary[1]) if look else _design_cards(dossier),
        metrics=[_metric_section(dossier, name, result) for name, result in results.items()],
        primary=_primary_sections(dossier, look) if look and look.primary[1].effects else None,
        checks=sorted(checks, key=lambda check: SEVERITY.index(check.status)),
        balance=details.balance_grid(dossier.balance),
        graph=details.graph_grid(design),
        drift=details.drift_grid(design.power.drift, look.drift if look else None),
        sizes=plots.sizes_plot(dossier.sizes),
        settings=details.settings_grid(dossier.experiment),
        versions=Grid(["Asset", "Version"], [list(row) for row in dossier.versions.items()]),
    )


def _result_cards(result: Result) -> list[Card]:
    labels = {
        "unit": "An ordinary A/B test says",
        "launch": effect_name(result, "launch"),
        "bias": effect_name(result, "bias"),
    }
    return [
        Card(
            label,
            figures.with_relative(found),
            f"{figures.level(result.alpha)} interval {figures.span(found)}",
            is_noise(result, key),
        )
        for key, label in labels.items()
        if (found := getattr(result.effects, key, None))
    ]


def _design_cards(dossier: Dossier) -> list[Card]:
    power = dossier.design.power
    return [
        Card(
            "Spillover that Δ′ can detect",
            detectable(power.detectable, power.relative),
            "with 80% power",
        ),
        Card(
            "With the combined test",
            detectable(power.detectable_combined, power.relative_combined),
            "with 80% power",
        ),
        Card(
            "Neighbours kept together",
            f"{(power.drift or power).rho_c:.0%}",
            f"ρ_C{' on days held out' if power.drift else ''}, over {power.clusters:,} clusters",
        ),
    ]


def _power_plot(dossier: Dossier) -> str | None:
    """Only before there is a result."""
    design = dossier.design
    is_of_use = design.power.detectable and not dossier.look
    return plots.power_plot(design.power, design.alpha) if is_of_use else None


def _metric_section(dossier: Dossier, name: str, result: Result) -> dict[str, object]:
    section: dict[str, object] = {
        "name": name,
        "verdict": standing(result),
        "unit": (unit := unit_of(name, dossier.experiment)),
        "problem": result.problem,
    }
    if result.effects:
        is_primary = dossier.look is not None and name == dossier.look.primary[0]
        aa_test = details.aa_interval(dossier.balance, name, result.alpha)
        section |= {
            "plot": plots.effects_plot(result, aa_test, with_delta=is_primary),
            "effects": effects_grid(result, with_delta=is_primary),
            "means": details.means_grid(result, unit),
            "shape": plots.shape_plot(result.shape) if result.shape else None,
            "shape_words": describe_shape(result)
            or "The data shows no clear spillover to describe.",
            "test": details.delta_grid(result) if is_primary else details.spillover_grid(result),
        }
    return section


def _primary_sections(dossier: Dossier, look: Look) -> dict[str, object]:
    result, start = look.primary[1], dt.date.fromisoformat(dossier.experiment["start"])
    assert result.effects and result.effects.delta
    return {
        "days": dossier.by_day and plots.days_plot(dossier.by_day, start),
        "days_note": _days_note(dossier, look),
        "looks": dossier.looks and plots.looks_plot(dossier.looks, start, look.planned_days),
        "strata": plots.strata_plot(result.strata, result.effects.delta),
        "opinions": details.opinions_grid(result),
    }


def _days_note(dossier: Dossier, look: Look) -> str:
    name, result = look.primary
    note = f"In {unit_of(name, dossier.experiment, daily=True)}, with no cap and no adjustment."
    shown = sum({(day.arm, day.variant): day.units for day in dossier.by_day}.values())
    return f"{note} From {shown:,} of the units." if shown < result.units else note

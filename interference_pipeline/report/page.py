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
from interference_pipeline.report.grids import effects_grid
from interference_pipeline.report.names import effect_name, standing
from interference_pipeline.report.render import templates
from interference_pipeline.report.summary import summarize_look

SEVERITY = ("fail", "warn", "pass")


@dataclass(frozen=True)
class Card:
    label: str
    value: str
    detail: str


def render_page(dossier: Dossier) -> str:
    look, design = dossier.look, dossier.design
    before = summarize_design(dossier.name, design, launched=bool(dossier.launched))
    checks = look.checks if look else design.checks
    results = look.metrics if look else {}
    page = templates().get_template("report.html")
    return page.render(
        dossier=dossier,
        summary=summarize_look(look) if look else before,
        design=before,
        cards=_result_cards(look.primary[1]) if look else _design_cards(dossier),
        metrics=[_metric_section(dossier, name, result) for name, result in results.items()],
        primary=_primary_sections(dossier, look) if look and look.primary[1].effects else None,
        checks=sorted(checks, key=lambda check: SEVERITY.index(check.status)),
        balance=details.balance_grid(dossier.balance),
        graph=details.graph_grid(design),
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
            f"{power.rho_c:.0%}",
            f"ρ_C, over {power.clusters:,} clusters",
        ),
    ]


def _metric_section(dossier: Dossier, name: str, result: Result) -> dict[str, object]:
    section: dict[str, object] = {
        "name": name,
        "verdict": standing(result),
        "problem": result.problem,
    }
    if result.effects:
        aa_test = details.aa_interval(dossier.balance, name, result.alpha)
        section |= {
            "plot": plots.effects_plot(result, aa_test),
            "effects": effects_grid(result),
            "shape": plots.shape_plot(result.shape) if result.shape else None,
            "shape_words": describe_shape(result)
            or "The data shows no clear spillover to describe.",
            "test": details.delta_grid(result),
        }
    return section


def _primary_sections(dossier: Dossier, look: Look) -> dict[str, object]:
    result, start = look.primary[1], dt.date.fromisoformat(dossier.experiment["start"])
    assert result.effects and result.effects.delta
    return {
        "looks": dossier.looks and plots.looks_plot(dossier.looks, start, look.planned_days),
        "strata": plots.strata_plot(result.strata, result.effects.delta),
        "opinions": details.opinions_grid(result),
    }

"""The tables of the report's lower part, for the statistician."""

from collections.abc import Iterator, Mapping
from typing import Any

from interference_pipeline.checks.balance import Comparison
from interference_pipeline.errors import n_of
from interference_pipeline.inference.result import Interval, Result
from interference_pipeline.networks.stats import Drift
from interference_pipeline.report.blocks import TextTable
from interference_pipeline.report.data import DesignFacts
from interference_pipeline.report.formatting import half_width, p_value, rounded, spillover_point
from interference_pipeline.report.labels import (
    is_interim,
    spillover_test,
    test_names,
    variant_heading,
    wording_of,
)
from interference_pipeline.report.result_tables import shown_p_value, tested_span


def aa_interval(balance: list[Comparison], metric: str, result: Result) -> Interval | None:
    """The interval of the metric's A/A test for the result's variant, if one was run."""
    for row in balance:
        variant = row.comparison.partition(": ")[2] or result.variant
        if row.covariate == metric and row.is_aa_test and variant == result.variant:
            margin = row.estimate.margin(result.alpha)
            low, high = row.difference - margin, row.difference + margin
            return Interval(estimate=row.difference, std_error=row.std_error, low=low, high=high)
    return None


def means_table(result: Result, unit: str) -> TextTable:
    """Each cell's mean and size. `unit` is what the metric is measured in."""
    margin = half_width(result.effects.lead) if result.effects else None
    means = {
        (cell.arm, cell.variant): f"{rounded(cell.mean, margin)} ({n_of(cell.units, 'unit')})"
        for cell in result.cell_means
    }
    rows = [
        [f"{arm.capitalize()} arm", means[arm, "treatment"], means[arm, "control"]]
        for arm in dict.fromkeys(arm for arm, _ in means)
    ]
    note = f"The metric is {unit}."
    if result.adjust != "none":
        predictors = "the covariates" if result.variance_reduction else "the baseline"
        note += f" The effects are adjusted for {predictors}, and so differ from these gaps."
    return TextTable(["Mean", variant_heading(result.variant), "Control"], rows, note)


def spillover_table(result: Result, *, is_primary: bool) -> TextTable:
    """The test of a secondary metric, or of an experiment with one arm."""
    rows, note = [], result.problem or "An interim look shows no p-values."
    if test := spillover_test(result, result.test):
        rows = [["Spillover γ *", spillover_point(test)], ["Interval", tested_span(result, test)]]
    if is_primary and test and not is_interim(result):
        rows, note = [*rows, ["p-value", shown_p_value(result, test)]], ""
    elif not is_interim(result) and not result.problem:
        rows += [["p-value, for this metric alone", shown_p_value(result, test)]] if test else []
        holm = p_value(result.verdict_p_value, result.alpha)
        rows.append(["p-value after Holm's correction", holm])
        note = "Holm's p allows for there being several secondary metrics, and decides."
    name = test_names(result)[result.test]
    return TextTable([name[0].upper() + name[1:], ""], rows, note)


def delta_table(result: Result) -> TextTable:
    """The details of the Δ′ test."""
    figures = {
        "Standard error": result.std_error and rounded(result.std_error),
        "Degrees of freedom": f"{result.df:,.1f}" if result.df else "normal law",
        "Method and adjustment": f"{result.method}, {result.adjust}",
        "Expected contrast D": result.contrast and f"{result.contrast:.3f}",
        "Standard error under Fisher's null": result.fisher_std_error
        and rounded(result.fisher_std_error),
    }
    note = "An interim look shows no p-values."
    if not is_interim(result):
        figures |= {
            "p-value, for this metric alone": p_value(result.p_value, result.alpha),
            "Randomization p-value": p_value(result.randomization_p_value),
            "Chebyshev's bound": p_value(result.chebyshev_p_value),
        }
        note = (
            "The randomization p-value is exact only if treatment does nothing at all. A "
            "constant direct effect was taken out first."
        )
    rows = [[name, str(value)] for name, value in figures.items() if value]
    return TextTable(["Δ′ test", ""], rows, note)


def spillover_tests_table(result: Result) -> TextTable:
    """Each test's estimate of the spillover, side by side."""
    rows = [
        [
            label[0].upper() + label[1:] + (" (exact)" if test.exact else ""),
            spillover_point(test),
            tested_span(result, test),
            shown_p_value(result, test),
        ]
        for name, label in test_names(result).items()
        if (test := spillover_test(result, name))
    ]
    note = (
        f"The {test_names(result)[result.test]} gives the verdict. Δ′ assumes nothing about how "
        f"interference travels; {wording_of(result).other_test_limit}."
    )
    evidence = "p" if result.rule == "p_value" else "Chebyshev's bound"
    return TextTable(["Test", "Spillover γ *", "Interval", evidence], rows, note)


def balance_table(balance: list[Comparison]) -> TextTable:
    rows = [
        [
            f"{c.covariate}, {c.comparison}",
            rounded(c.difference, c.std_error, signed=True),
            rounded(c.std_error, c.std_error),
            p_value(c.holm_p_value),
        ]
        for c in balance
    ]
    return TextTable(["Before the start", "Difference", "Standard error", "p (Holm)"], rows)


def graph_table(design: DesignFacts) -> TextTable:
    title, rows, note = design.wording.stats_table(design.graph, design.clusters)
    return TextTable([title, ""], [list(row) for row in rows.items()], note)


def drift_table(design: DesignFacts, during: Drift | None) -> TextTable | None:
    """Drift on the days held out and `during` the experiment; None if neither was measured."""
    held_out = design.power.drift
    candidates = {"Days held out": held_out, "The experiment": during}
    if not (drifts := {name: drift for name, drift in candidates.items() if drift}):
        return None
    columns = [
        {"Days": f"{drift.first_day} to {drift.last_day}"} | design.wording.drift_rows(drift)
        for drift in drifts.values()
    ]
    rows = [[label, *(column[label] for column in columns)] for label in columns[0]]
    note = "The days held out try clusters that were made from the days before them."
    if held_out and held_out.of_given_clusters:
        note = "The days held out try your own clusters, which may have been made from them."
    return TextTable(["Drift", *drifts], rows, note if held_out else "")


def settings_table(experiment: Mapping[str, Any]) -> TextTable:
    return TextTable(["Setting", "Value"], list(_setting_rows(experiment, "")))


def _setting_rows(settings: Mapping[str, Any], prefix: str) -> Iterator[list[str]]:
    """A row per setting, with nested keys joined by dots."""
    for key, value in settings.items():
        if isinstance(value, Mapping):
            yield from _setting_rows(value, f"{prefix}{key}.")
        elif value != []:
            yield [prefix + key, ", ".join(value) if isinstance(value, list) else str(value)]

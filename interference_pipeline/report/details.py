"""The tables of the report's lower part, for the statistician."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

from interference_pipeline.checks.balance import AA_TESTS, Comparison
from interference_pipeline.errors import n_of
from interference_pipeline.graph.cohesion import ClusterFigures
from interference_pipeline.graph.drift import Drift
from interference_pipeline.graph.metrics import GraphFigures, MarketFigures
from interference_pipeline.inference.result import Interval, Result
from interference_pipeline.report.blocks import Grid
from interference_pipeline.report.dossier import DesignFacts
from interference_pipeline.report.figures import ABSENT, margin_of, p_value, rounded
from interference_pipeline.report.grids import deciding_test, shown_p_value, tested_span
from interference_pipeline.report.market import plural, rivals_are
from interference_pipeline.report.names import is_interim, test_names


def aa_interval(balance: list[Comparison], metric: str, alpha: float) -> Interval | None:
    for found in balance:
        if found.covariate == metric and found.comparison in AA_TESTS:
            value, margin = found.difference, found.estimate.margin(alpha)
            return Interval(
                estimate=value, std_error=found.std_error, low=value - margin, high=value + margin
            )
    return None


def means_grid(result: Result, unit: str) -> Grid:
    margin = margin_of(result.effects.lead) if result.effects else None
    means = {
        (cell.arm, cell.variant): f"{rounded(cell.mean, margin)} ({n_of(cell.units, 'unit')})"
        for cell in result.cell_means
    }
    rows = [
        [f"{arm.capitalize()} arm", means[arm, "treatment"], means[arm, "control"]]
        for arm in dict.fromkeys(arm for arm, _ in means)
    ]
    note = f"In {unit}."
    if result.adjust != "none":
        note += " The effects are adjusted for the baseline, and so differ from these gaps."
    return Grid(["Mean", "Treatment", "Control"], rows, note)


def spillover_grid(result: Result, *, is_primary: bool) -> Grid:
    """The test of a secondary metric, or of an experiment with one arm."""
    rows, note = [], result.problem or "An interim look shows no p-values."
    if test := deciding_test(result):
        size = rounded(test.spillover, margin_of(test), signed=True)
        rows = [["Spillover γ *", size], ["Interval", tested_span(result, test)]]
    if is_primary and test and not is_interim(result):
        rows, note = [*rows, ["p-value", shown_p_value(result, test)]], ""
    elif not is_interim(result) and not result.problem:
        rows += [["p-value, for this metric alone", shown_p_value(result, test)]] if test else []
        rows.append(
            ["p-value after Holm's correction", p_value(result.verdict_p_value, result.alpha)]
        )
        note = "Holm's p allows for there being several secondary metrics, and decides."
    name = test_names(result)[result.test]
    return Grid([name[0].upper() + name[1:], ""], rows, note)


def delta_grid(result: Result) -> Grid:
    rows = {
        "Standard error": result.std_error and rounded(result.std_error),
        "Degrees of freedom": f"{result.df:,.1f}" if result.df else "normal law",
        "Method and adjustment": f"{result.method}, {result.adjust}",
        "Expected contrast D": result.contrast and f"{result.contrast:.3f}",
        "Standard error under Fisher's null": result.fisher_std_error
        and rounded(result.fisher_std_error),
    }
    note = "An interim look shows no p-values."
    if not is_interim(result):
        rows |= {
            "p-value, for this metric alone": p_value(result.p_value, result.alpha),
            "Randomization p-value": p_value(result.randomization_p_value),
            "Chebyshev's bound": p_value(result.chebyshev_p_value),
        }
        note = (
            "The randomization p-value is exact only if treatment does nothing at all. A "
            "constant direct effect was taken out first."
        )
    return Grid(
        ["Δ′ test", ""], [[name, str(value)] for name, value in rows.items() if value], note
    )


def opinions_grid(result: Result) -> Grid:
    rows = [
        [
            label[0].upper() + label[1:] + (" (exact)" if test.exact else ""),
            rounded(test.spillover, margin_of(test), signed=True),
            tested_span(result, test),
            shown_p_value(result, test),
        ]
        for name, label in test_names(result).items()
        if (test := getattr(result, f"{name}_test"))
    ]
    other = "the neighbour test sees only direct neighbours"
    if result.market:
        other = "the combined test sees only the rivals that the log shows"
    note = (
        f"The {test_names(result)[result.test]} gives the verdict. Δ′ assumes nothing about how "
        f"interference travels; {other}."
    )
    evidence = "p" if result.rule == "p_value" else "Chebyshev's bound"
    return Grid(["Test", "Spillover γ *", "Interval", evidence], rows, note)


def balance_grid(balance: list[Comparison]) -> Grid:
    rows = [
        [
            f"{c.covariate}, {c.comparison}",
            rounded(c.difference, c.std_error, signed=True),
            rounded(c.std_error, c.std_error),
            p_value(c.holm_p_value),
        ]
        for c in balance
    ]
    return Grid(["Before the start", "Difference", "Standard error", "p (Holm)"], rows)


def graph_grid(design: DesignFacts) -> Grid:
    graph, clusters = design.graph, design.clusters
    if graph.market:
        return _market_grid(graph, graph.market, clusters)
    transitivity, share = graph.transitivity, graph.transitivity_sample_share
    sampled = f" (from {share:.0%} of the units)" if share < 1 else ""
    rows = {
        "Units": f"{graph.units:,}",
        "Edges": f"{graph.edges:,}",
        "Median degree": f"{graph.median_degree:g}",
        "Largest degree": f"{graph.max_degree:,}",
        "Components": f"{graph.components:,}",
        "Isolated units": f"{graph.isolated_units:,}",
        f"Transitivity{sampled}": ABSENT if transitivity is None else f"{transitivity:.3f}",
        "ρ_C": f"{clusters.rho_c:.3f}",
        "Edges inside clusters": f"{clusters.edges_within:.1%}",
        "Modularity": f"{clusters.modularity:.3f}",
    }
    return Grid(
        ["Graph", ""],
        [list(row) for row in rows.items()],
        "ρ_C is the mean share of a unit's neighbours that are in its own cluster.",
    )


def _market_grid(graph: GraphFigures, market: MarketFigures, clusters: ClusterFigures) -> Grid:
    source, via = market.sides.source, market.sides.via
    least, most = clusters.volume_range or (1, 1)
    rows = {
        f"{plural(source)} (the units)": f"{graph.units:,}",
        plural(via): f"{market.buyers:,}",
        "Pairs of the two": f"{graph.edges:,}",
        f"Most units of one {via}": f"{market.largest_basket:,}",
        "Units without rivals": f"{graph.isolated_units:,}",
        "Components": f"{graph.components:,}",
        "Largest unit's share of volume": f"{market.largest_unit:.2%}",
        "Volume that rivals contest": f"{market.contested:.1%}",
        "Demand kept in clusters": f"{clusters.rho_c:.1%}",
        "A cluster's volume, over the mean": f"{least:.2f} to {most:.2f}",
    }
    note = (
        f"A unit's rivals are {rivals_are(market.sides)}. Demand kept is the share of the weight "
        "between rivals that lies inside clusters."
    )
    return Grid(["Market", ""], [list(row) for row in rows.items()], note)


def drift_grid(held_out: Drift | None, during: Drift | None) -> Grid | None:
    periods = {"Days held out": held_out, "The experiment": during}
    if not (measured := {name: drift for name, drift in periods.items() if drift}):
        return None
    figures: dict[str, Callable[[Drift], str]] = {
        "Days": lambda drift: f"{drift.first_day} to {drift.last_day}",
        "Interactions": lambda drift: f"{drift.interactions:,}",
        "Kept within a cluster": lambda drift: f"{drift.kept:.1%}",
        "From people outside the graph": lambda drift: f"{drift.from_strangers:.1%}",
        "ρ_C in the graph": lambda drift: f"{drift.rho_c_before:.3f}",
        "ρ_C in these interactions": lambda drift: f"{drift.rho_c:.3f}",
    }
    if any(drift.foreseen is not None for drift in measured.values()):
        figures = {
            "Days": figures["Days"],
            "Rows": figures["Interactions"],
            "On units outside the graph": figures["From people outside the graph"],
            "Demand kept in the earlier log": lambda drift: f"{drift.rho_c_before:.1%}",
            "Demand kept in these rows": lambda drift: f"{drift.rho_c:.1%}",
            "Exposure foreseen": lambda drift: f"{max(0, drift.foreseen or 0):.0%}",
        }
    rows = [[name, *map(shown, measured.values())] for name, shown in figures.items()]
    note = "The days held out try clusters that were made from the days before them."
    if held_out and held_out.of_given_clusters:
        note = "The days held out try your own clusters, which may have been made from them."
    return Grid(["Drift", *measured], rows, note if held_out else "")


def settings_grid(experiment: Mapping[str, Any]) -> Grid:
    return Grid(["Setting", "Value"], list(_flattened(experiment, "")))


def _flattened(settings: Mapping[str, Any], prefix: str) -> Iterator[list[str]]:
    for key, value in settings.items():
        if isinstance(value, Mapping):
            yield from _flattened(value, f"{prefix}{key}.")
        elif value != []:
            yield [prefix + key, ", ".join(value) if isinstance(value, list) else str(value)]

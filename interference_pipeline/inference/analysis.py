"""Everything that is computed for one metric, gathered into its result."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from interference_pipeline.arrays import Floats, dot, quotient
from interference_pipeline.design.assignment import Assignment, Scheme, thin_cell
from interference_pipeline.design.cells import CLUSTER_ARM, UNIT_ARM
from interference_pipeline.design.contrast import Contrast
from interference_pipeline.errors import DesignError
from interference_pipeline.graph.adjacency import Graph
from interference_pipeline.inference import theory
from interference_pipeline.inference.delta import ESTIMATORS, Arms, observed, randomization_p_value
from interference_pipeline.inference.estimates import Estimate, affordable_redraws
from interference_pipeline.inference.neighbours import neighbour_test
from interference_pipeline.inference.outcomes import Observed, Prepared, Untestable, prepare
from interference_pipeline.inference.result import (
    Effects,
    Interval,
    Result,
    SpilloverTest,
    StratumRow,
)
from interference_pipeline.inference.spillover import Spillover, combine
from interference_pipeline.inference.sums import sums_of
from interference_pipeline.spec import Analysis, Design

FEW_DEGREES_OF_FREEDOM = 5
LEAST_CONTRAST = 0.005
DISAGREEMENT = 0.01


@dataclass(frozen=True)
class Trial:
    """An experiment as it was drawn, and how it is to be analyzed."""

    drawn: Assignment
    settings: Analysis = field(default_factory=Analysis)
    graph: Graph | None = None
    contrast: Contrast | None = None
    """Given with the graph."""
    design: Design | None = None
    """Unknown for an experiment that was run elsewhere."""
    seed: int = 0
    stratum_names: Sequence[str] | None = None

    def __post_init__(self) -> None:
        if not self.has_cluster_arm and self.graph is None:
            raise DesignError(
                "There is no cluster arm, so there is no Δ′. Give the graph, for the neighbour "
                "test."
            )
        if thin := thin_cell(self.drawn, 1 + self.has_cluster_arm, self.stratum_names):
            if not self.has_cluster_arm and len(self.drawn.stratum_weights) == 1:
                raise DesignError("Each variant needs two units or more. Give the whole test.")
            raise DesignError(f"{thin} Merge it with a stratum like it, or use more clusters.")

    @cached_property
    def has_cluster_arm(self) -> bool:
        return bool((self.drawn.arm == CLUSTER_ARM).any())

    @cached_property
    def scheme(self) -> Scheme:
        return Scheme.behind(self.drawn, self.design)

    def test(self, metric: Observed) -> Result:
        try:
            return _Findings(self, prepare(metric, self.drawn, self.settings.adjust)).result()
        except Untestable as reason:
            return self.untestable(reason)

    def untestable(self, reason: Untestable) -> Result:
        return Result(
            verdict="untestable", status=reason.status, problem=str(reason), **self.facts()
        )

    def facts(self) -> dict[str, Any]:
        """The fields of a result that the outcomes have no say in."""
        return self.settings.model_dump(include={"alpha", "method", "adjust"}) | {
            "test": self.settings.test if self.has_cluster_arm else "neighbour",
            "units": len(self.drawn.participants.cluster),
            "clusters": len(self.drawn.participants.arm),
        }


class _Findings:
    """One metric's estimates, on their way to a `Result`."""

    def __init__(self, trial: Trial, metric: Prepared) -> None:
        self.trial, self.metric, self.settings = trial, metric, trial.settings
        self.drawn = trial.drawn.participants
        self.sums = sums_of(self.drawn, metric.y, metric.x)
        self.unit = observed(ESTIMATORS[self.settings.method][0](self.sums.only(UNIT_ARM)))
        self.fields: dict[str, Any] = trial.facts() | {
            "adjust": metric.adjust,
            "unit_effect": self.unit.value,
        }
        self.effects = {"unit": self._interval(self.unit)}
        self.warnings = list(metric.warnings)

    def result(self) -> Result:
        delta = self._compare_arms() if self.trial.has_cluster_arm else None
        spillover = self._estimate_spillover(delta)
        if self.fields["test"] == "delta" and delta:
            estimate, p_value = delta, delta.p_value
        elif spillover:
            estimate, p_value = spillover.estimate, spillover.p_value
        else:
            raise Untestable(
                "invalid",
                "Too few edges join units of the unit arm for the neighbour test. Give more units.",
            )
        if self.settings.rule == "chebyshev":
            p_value = max(p_value, estimate.chebyshev_p_value)
        return Result(
            verdict="detected" if p_value <= self.settings.alpha else "not_detected",
            verdict_p_value=p_value,
            control_mean=self.metric.control_mean,
            effects=Effects(**self.effects),
            warnings=self.warnings,
            **self.fields,
        )

    def _compare_arms(self) -> Estimate:
        arms = Arms.of(self.sums, self.settings.method)
        delta, cluster = observed(arms), observed(arms.cluster)
        if not delta.variance > 1e-24 * self.metric.y.var():
            raise Untestable("constant", "It does not vary between the clusters of any cell.")
        self.effects |= {"cluster": self._interval(cluster), "delta": self._interval(delta, True)}
        self.fields |= {
            "cluster_effect": cluster.value,
            "delta": delta.value,
            "std_error": delta.std_error,
            "df": delta.df if math.isfinite(delta.df) else None,
            "p_value": delta.p_value,
            "chebyshev_p_value": delta.chebyshev_p_value,
            "randomization_p_value": self._randomization_p_value(),
            "fisher_std_error": _fisher_std_error(self.drawn, self.metric),
            "strata": self._stratum_rows(arms),
        }
        self.warnings += few_degrees_of_freedom(delta.df)
        if self.settings.method == "paper" and np.ptp(np.bincount(self.drawn.cluster)):
            self.warnings.append(
                "Cluster sizes differ, so the paper's cluster totals depend on the outcome's "
                "level. The robust method does not."
            )
        return delta

    def _estimate_spillover(self, delta: Estimate | None) -> Spillover | None:
        """Runs every test that the graph allows, and gives the one that decides the verdict."""
        graph, contrast = self.trial.graph, self.trial.contrast
        if graph is None or contrast is None:
            return None
        tests: dict[str, Spillover] = {}
        if delta and contrast.between_arms > LEAST_CONTRAST:
            self.fields["contrast"] = contrast.between_arms
            tests["delta"] = tests["combined"] = Spillover.from_delta(delta, self.unit, contrast)
        elif delta:
            self.warnings.append(
                "These clusters keep neighbours together no better than chance, so Δ′ says next "
                "to nothing about spillover along this graph."
            )
        y, x = self.metric.y, self.metric.x
        x = None if x is None else self._for_all_units(x)
        fit = neighbour_test(graph, self.trial.drawn, self._for_all_units(y), x, self.trial.seed)
        if fit:
            tests["neighbour"] = tests["combined"] = Spillover.from_neighbours(fit)
        if fit and "delta" in tests:
            tests["combined"], agreement = combine(tests["delta"], fit, contrast)
            self.fields["agreement_p_value"] = agreement
            if agreement < DISAGREEMENT:
                self.warnings.append(
                    "Δ′ and the neighbour test clearly disagree on the size of the spillover, so "
                    "it does not simply follow direct neighbours. Trust Δ′ over the linear model."
                )
        for name, test in tests.items():
            interval = self._interval(test.estimate, True, test.p_value)
            self.fields[f"{name}_test"] = SpilloverTest(
                spillover=interval.estimate,
                p_value=test.p_value,
                exact=bool(name != "delta" and fit and fit.exact_p_value is not None),
                **interval.model_dump(include={"std_error", "low", "high"}),
            )
        if chosen := tests.get(self.fields["test"]):
            self.effects |= {
                "spillover": self._interval(chosen.estimate, True, chosen.p_value),
                "launch": self._interval(chosen.launch_effect(self.unit, contrast)),
                "bias": self._interval(chosen.missed(contrast).times(-1), True, chosen.p_value),
            }
        return chosen

    def _for_all_units(self, values: Floats) -> Floats:
        """Units that take no part are never analyzed, so they stand at the mean."""
        everyone = np.full(len(self.trial.drawn.cluster), values.mean())
        everyone[self.trial.drawn.taking_part] = values
        return everyone

    def _randomization_p_value(self) -> float | None:
        draws = self.settings.redraws
        if draws == 0:
            return None
        return randomization_p_value(
            self.drawn,
            self.trial.scheme,
            self.metric.y,
            self.metric.x,
            direct_effect=self.unit.value,
            method=self.settings.method,
            draws=draws or affordable_redraws(len(self.metric.y) + 50 * len(self.drawn.arm)),
            seed=self.trial.seed,
        )

    def _interval(
        self, estimate: Estimate, follows_rule: bool = False, p_value: float = 0
    ) -> Interval:
        """Intervals that bear on the verdict follow its rule, so that the two never conflict."""
        chebyshev = follows_rule and self.settings.rule == "chebyshev"
        margin = estimate.margin(self.settings.alpha, chebyshev=chebyshev)
        if p_value > self.settings.alpha:
            # An exact test can fail to reject where the approximate interval would exclude 0.
            margin = max(margin, abs(estimate.value))
        value, low, high = estimate.value, estimate.value - margin, estimate.value + margin
        interval = {"estimate": value, "std_error": estimate.std_error, "low": low, "high": high}
        # A control mean that could as well be 0 gives percentages no meaning.
        if (base := abs(self.metric.control_mean)) > 3 * self.unit.std_error:
            interval |= {"relative": value / base, "relative_low": low / base}
            interval |= {"relative_high": high / base}
        return Interval(**interval)

    def _stratum_rows(self, arms: Arms) -> list[StratumRow]:
        rows, names = [], self.trial.stratum_names
        for s, clusters in enumerate(np.bincount(self.drawn.stratum)):
            unit, cluster = arms.unit.stratum_effects[0, s], arms.cluster.stratum_effects[0, s]
            variance = arms.unit.stratum_variances[0, s] + arms.cluster.stratum_variances[0, s]
            whole = self.drawn.cell_clusters[s, CLUSTER_ARM].sum()
            delta = Estimate(unit - cluster, variance, min(whole - 2, clusters - whole - 1))
            margin = delta.margin(self.settings.alpha)
            rows.append(
                StratumRow(
                    stratum=str(s) if names is None else names[s],
                    clusters=clusters,
                    units=self.drawn.cell_sizes[s].sum(),
                    weight=self.drawn.stratum_weights[s],
                    unit_effect=unit,
                    cluster_effect=cluster,
                    delta=delta.value,
                    std_error=delta.std_error,
                    low=delta.value - margin,
                    high=delta.value + margin,
                )
            )
        return rows


def few_degrees_of_freedom(df: float) -> list[str]:
    advice = (
        f"The design has only {df:.1f} degrees of freedom, so it can detect little. "
        "More clusters, of more equal size, would help."
    )
    return [advice] if df < FEW_DEGREES_OF_FREEDOM else []


def _fisher_std_error(drawn: Assignment, metric: Prepared) -> float | None:
    if np.ptp(np.bincount(drawn.cluster)):
        return None
    y = metric.y - metric.y.mean()
    if metric.x is not None:
        # A slope fitted without regard to the assignment leaves the outcomes fixed under the null.
        x = metric.x - metric.x.mean()
        y = y - quotient(dot(x, y), dot(x, x)) * x
    variance = 0.0
    for s, weight in enumerate(drawn.stratum_weights):
        inside = drawn.stratum_of_unit == s
        cluster = np.unique(drawn.cluster[inside], return_inverse=True)[1]
        units, clusters = drawn.cell_sizes[s, UNIT_ARM], drawn.cell_clusters[s, CLUSTER_ARM]
        counts = theory.Counts(units[1], units[0], clusters[1], clusters[0])
        variance += weight**2 * theory.fisher_variance(y[inside], cluster, counts)
    return math.sqrt(max(0, variance))

"""Did the draw leave the cells alike before anyone was treated?"""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from interference_pipeline.arrays import Floats
from interference_pipeline.checks.grading import p_value_check
from interference_pipeline.design.assignment import Assignment
from interference_pipeline.design.cells import ARMS, UNIT_ARM
from interference_pipeline.graph.market import Market, Network
from interference_pipeline.inference import robust
from interference_pipeline.inference.arm_comparison import require_variance
from interference_pipeline.inference.delta import Arms, estimate_arm, lead_effect, observed
from interference_pipeline.inference.estimates import Estimate, holm
from interference_pipeline.inference.outcomes import Observed, Untestable, prepare
from interference_pipeline.inference.result import Check
from interference_pipeline.inference.sums import sums_of
from interference_pipeline.record import Record

AA_TESTS = OF_DELTA, OF_ONE_ARM = "A/A test of Δ′", "A/A test of the effect"


class Comparison(Record):
    covariate: str
    comparison: str
    difference: float
    std_error: float
    df: float
    p_value: float
    holm_p_value: float

    @property
    def estimate(self) -> Estimate:
        return Estimate(self.difference, self.std_error**2, self.df)


def compare_variants(drawn: Assignment, values: Floats) -> dict[str, Estimate]:
    """Treatment less control in each arm, with cluster-aware errors."""
    values, drawn = values[drawn.taking_part].astype(float), drawn.participants
    sums = sums_of(drawn, values, None)
    return {
        f"{ARMS[arm]} arm: treatment − control": _with_some_variance(
            observed(estimate_arm(sums, arm, "robust")), values
        )
        for arm in drawn.arms
    }


def compare_cells(drawn: Assignment, values: Floats) -> dict[str, Estimate]:
    """The comparisons of variants, and that of one arm with the other."""
    estimates = compare_variants(drawn, values)
    values, drawn = values[drawn.taking_part].astype(float), drawn.participants
    if len(drawn.arms) == 2:
        # The arms are two sets of whole clusters, as the cluster arm's variants are.
        by_arm = replace(drawn, variant=(drawn.arm_of_unit == UNIT_ARM).astype(np.int8))
        gap = robust.cluster_arm(sums_of(by_arm, values, None))
        estimates["unit arm − cluster arm"] = _with_some_variance(observed(gap), values)
    return estimates


def _with_some_variance(estimate: Estimate, values: Floats) -> Estimate:
    """Cells that differ while nothing varies within them differ beyond doubt."""
    least = 1e-18 * max(float(values.var()), float(values.mean()) ** 2 * 1e-6, 1e-200)
    return replace(estimate, variance=max(estimate.variance, least))


def measure_balance(
    drawn: Assignment, graph: Network, baselines: dict[str, Observed]
) -> list[Comparison]:
    """The A/A test and every cell comparison, as one family under Holm's correction."""
    found: list[tuple[str, str, Estimate]] = []
    covariates = [("degree", graph.degree.astype(float))]
    if isinstance(graph, Market):
        covariates = [("volume", graph.volume)]
    for name, metric in baselines.items():
        with suppress(Untestable):
            found.append((name, *_aa_test(drawn, metric)))
            covariates.append((name, metric.winsorized(metric.now).pooled()))
    for name, values in covariates:
        found += [(name, *comparison) for comparison in compare_cells(drawn, values).items()]
    corrected = holm([estimate.p_value for _, _, estimate in found])
    return [
        Comparison(
            covariate=name,
            comparison=comparison,
            difference=estimate.value,
            std_error=estimate.std_error,
            df=estimate.df,
            p_value=estimate.p_value,
            holm_p_value=p_value,
        )
        for (name, comparison, estimate), p_value in zip(found, corrected, strict=True)
    ]


def _aa_test(drawn: Assignment, baseline: Observed) -> tuple[str, Estimate]:
    """The analysis, run on the baseline as if it were the outcome."""
    metric, drawn = prepare(baseline, drawn, "regression"), drawn.participants
    if len(drawn.arms) == 2:
        name, found = OF_DELTA, observed(Arms.of(sums_of(drawn, metric.y, metric.x)))
    else:
        name, found = OF_ONE_ARM, lead_effect(drawn, metric.y, metric.x, "robust")
    require_variance(found, metric)
    # By way of the standard error, so that stored designs verify to the last digit.
    return name, replace(found, variance=found.std_error**2)


def balance_checks(comparisons: list[Comparison]) -> list[Check]:
    return [
        _check("aa_test", [c for c in comparisons if c.comparison in AA_TESTS]),
        _check("covariate_balance", [c for c in comparisons if c.comparison not in AA_TESTS]),
    ]


def _check(name: str, comparisons: list[Comparison]) -> Check:
    if not comparisons:
        return Check(
            name=name, status="warn", message="Not run: no metric has a baseline that varies."
        )
    worst = min(comparisons, key=lambda comparison: comparison.p_value)
    message = (
        f"The largest gap before the start is in {worst.covariate} ({worst.comparison}): "
        f"p = {worst.holm_p_value:.2g} after Holm's correction."
    )
    cure = "Look for a fault in the data; if there is none, draw again with another `seed`."
    return p_value_check(name, worst.holm_p_value, message, cure)

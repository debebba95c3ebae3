"""Did the draw leave the cells alike before anyone was treated?"""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from interference_pipeline.arrays import Floats
from interference_pipeline.checks.grading import p_value_check
from interference_pipeline.design.assignment import Assignment
from interference_pipeline.design.cells import ARMS, TREATMENT, UNIT_ARM
from interference_pipeline.inference import robust
from interference_pipeline.inference.arm_comparison import require_variance
from interference_pipeline.inference.delta import (
    estimate_arm,
    plain_difference,
    robust_delta,
    single_estimate,
)
from interference_pipeline.inference.estimate import Estimate, holm
from interference_pipeline.inference.outcomes import Outcomes, Untestable, prepare_outcomes
from interference_pipeline.inference.result import Check
from interference_pipeline.inference.sums import cluster_sums
from interference_pipeline.networks.base import Network
from interference_pipeline.record import Record

AA_TESTS = AA_OF_DELTA, AA_OF_ONE_ARM = "A/A test of Δ′", "A/A test of the effect"


class Comparison(Record):
    """The difference between two cells in one covariate, before the start."""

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

    @property
    def is_aa_test(self) -> bool:
        return self.comparison.startswith(AA_TESTS)


def compare_variants(assignment: Assignment, values: Floats) -> dict[str, Estimate]:
    """Each variant less the control in each arm, with cluster-robust errors, by name."""
    estimates = {}
    for pair in assignment.pairs:
        own = values[pair.taking_part].astype(float)
        sums = cluster_sums(pair.participants, own, None)
        for arm in pair.participants.arms:
            gap = single_estimate(estimate_arm(sums, arm, "robust"))
            name = f"{ARMS[arm]} arm: {pair.variants[TREATMENT]} − control"
            estimates[name] = _floor_variance(gap, own)
    return estimates


def compare_cells(assignment: Assignment, values: Floats) -> dict[str, Estimate]:
    """The results of `compare_variants`, and the unit arm less the cluster arm."""
    estimates = compare_variants(assignment, values)
    values, assignment = values[assignment.taking_part].astype(float), assignment.participants
    if len(assignment.arms) == 2:
        # The arms are two sets of whole clusters, as the cluster arm's variants are.
        by_arm = replace(assignment, variant=(assignment.arm_of_unit == UNIT_ARM).astype(np.int8))
        gap = robust.cluster_arm(cluster_sums(by_arm, values, None))
        estimates["unit arm − cluster arm"] = _floor_variance(single_estimate(gap), values)
    return estimates


def _floor_variance(estimate: Estimate, values: Floats) -> Estimate:
    """Raise a variance of 0 slightly, so that cells which differ while constant fail the check."""
    floor = 1e-18 * max(float(values.var()), float(values.mean()) ** 2 * 1e-6, 1e-200)
    return replace(estimate, variance=max(estimate.variance, floor))


def measure_balance(
    assignment: Assignment, network: Network, baselines: dict[str, Outcomes]
) -> list[Comparison]:
    """The A/A test and every cell comparison, as one family under Holm's correction."""
    gaps: list[tuple[str, str, Estimate]] = []
    covariates = [network.unit_size]
    for name, outcomes in baselines.items():
        with suppress(Untestable):
            for pair in assignment.pairs:
                test, estimate = _aa_test(pair, outcomes)
                suffix = f": {pair.variants[TREATMENT]}" if len(assignment.variants) > 2 else ""
                gaps.append((name, test + suffix, estimate))
            covariates.append((name, outcomes.winsorized(outcomes.during).pooled()))
    for name, values in covariates:
        gaps += [(name, *comparison) for comparison in compare_cells(assignment, values).items()]
    p_values = holm([estimate.p_value for _, _, estimate in gaps])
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
        for (name, comparison, estimate), p_value in zip(gaps, p_values, strict=True)
    ]


def _aa_test(assignment: Assignment, baseline: Outcomes) -> tuple[str, Estimate]:
    """The A/A test's name and estimate: the analysis, with the baseline as the outcome."""
    prepared = prepare_outcomes(baseline, assignment, "regression")
    participants, y, x = assignment.participants, prepared.y, prepared.x
    if len(participants.arms) == 2:
        name, estimate = AA_OF_DELTA, robust_delta(participants, y, x)
    else:
        name, estimate = AA_OF_ONE_ARM, plain_difference(participants, y, x, "robust")
    require_variance(estimate, prepared)
    # The variance goes through the standard error, so that stored designs verify to the last digit.
    return name, replace(estimate, variance=estimate.std_error**2)


def balance_checks(comparisons: list[Comparison]) -> list[Check]:
    """The checks `aa_test` and `covariate_balance`, from the results of `measure_balance`."""
    return [
        _gap_check("aa_test", [c for c in comparisons if c.is_aa_test]),
        _gap_check("covariate_balance", [c for c in comparisons if not c.is_aa_test]),
    ]


def _gap_check(name: str, comparisons: list[Comparison]) -> Check:
    """A check on the comparison with the smallest p-value."""
    if not comparisons:
        message = "Not run: no metric has a baseline that varies."
        return Check(name=name, status="warn", message=message)
    worst = min(comparisons, key=lambda comparison: comparison.p_value)
    message = (
        f"The largest gap before the start is in {worst.covariate} ({worst.comparison}): "
        f"p = {worst.holm_p_value:.2g} after Holm's correction."
    )
    cure = "Look for a fault in the data; if there is none, draw again with another `seed`."
    return p_value_check(name, worst.holm_p_value, message, cure)

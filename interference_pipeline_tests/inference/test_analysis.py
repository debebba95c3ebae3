import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from statsmodels.stats.multitest import multipletests

import interference_pipeline as ip
from interference_pipeline.design.assignment import Assignment
from interference_pipeline.design.randomizer import Randomizer
from interference_pipeline.inference import robust
from interference_pipeline.inference.analysis import analyze_metric
from interference_pipeline.inference.estimate import holm
from interference_pipeline.inference.experiment import ExperimentData
from interference_pipeline.inference.metric_values import MetricValues
from interference_pipeline.inference.outcomes import Outcomes
from interference_pipeline.inference.sums import cluster_sums
from interference_pipeline.inference.verdicts import correct_for_multiplicity, early_alarm_level
from interference_pipeline.spec import Analysis, Design
from interference_pipeline_tests.world import CASES

EXPECTED = json.loads((CASES / "expected.json").read_text())
DRAWN = Randomizer.of(np.arange(2000, dtype=np.int32) // 50, np.arange(40) % 2, Design()).assign(0)
NOISE = np.random.default_rng(0).normal(size=(3, 2000))


def run(y, settings=None, **metric):
    return analyze_metric(
        ExperimentData(DRAWN, Analysis(**settings or {})), Outcomes(MetricValues(y), **metric)
    )


@pytest.fixture
def uneven():
    frame = pd.read_csv(CASES / "uneven.csv")
    random = np.random.default_rng(0)
    return frame.assign(before=frame["outcome"] / 2 + random.normal(size=len(frame)))


@pytest.mark.parametrize("method", ["paper", "robust"])
@pytest.mark.parametrize("case", EXPECTED)
def test_the_known_cases(case, method):
    result = ip.analyze(pd.read_csv(CASES / f"{case}.csv"), method=method)
    expected = EXPECTED[case][method]
    assert result.model_dump(include=set(expected)) == pytest.approx(expected, abs=1e-9)


def test_regression_matches_statsmodels(uneven):
    weights = uneven.groupby("stratum")["cluster_id"].nunique() / uneven["cluster_id"].nunique()
    units = uneven.query("arm == 'unit'").assign(n=1)
    clusters = (
        uneven.query("arm == 'cluster'")
        .groupby(["stratum", "variant", "cluster_id"], as_index=False)
        .agg(outcome=("outcome", "mean"), before=("before", "mean"), n=("outcome", "size"))
    )
    fits = []
    for rows in (units, clusters):
        cells = sorted(set(zip(rows["stratum"], rows["variant"], strict=True)))
        design = np.column_stack(
            [*((rows["stratum"] == s) & (rows["variant"] == v) for s, v in cells), rows["before"]]
        )
        contrast = [*(weights[s] * (1 if v == "treatment" else -1) for s, v in cells), 0]
        root = np.sqrt(rows["n"].to_numpy())
        fits.append(
            sm.OLS(rows["outcome"].to_numpy() * root, design * root[:, None])
            .fit(cov_type="HC2")
            .t_test(contrast)
        )
    result = ip.analyze(uneven, baseline="before")
    assert (result.unit_effect, result.cluster_effect) == pytest.approx(
        [fit.effect[0] for fit in fits]
    )
    assert result.effects.cluster.std_error == pytest.approx(fits[1].sd.item())


def test_a_fitted_slope_costs_a_degree_of_freedom():
    frame = pd.read_csv(CASES / "balanced.csv")
    assert ip.analyze(
        frame.assign(before=NOISE[0, : len(frame)]), baseline="before"
    ).df == pytest.approx(5)


def test_lins_figures(datasets):
    men = pd.read_csv(datasets / "experiments/alo_star_men.csv").dropna(
        subset=["GPA_year1", "gpa0"]
    )
    n = len(men)
    drawn = Assignment(
        np.arange(n), np.zeros(n, int), np.zeros(n, np.int8), men["sfsp"].to_numpy(np.int8)
    )
    effects = [
        robust.unit_arm(cluster_sums(drawn, men["GPA_year1"].to_numpy(), x)).effect[0]
        for x in (None, men["gpa0"].to_numpy())
    ]
    assert effects == pytest.approx([-0.036, -0.083], abs=5e-4)


@pytest.mark.parametrize("method", ["paper", "robust"])
def test_differencing_is_the_test_on_the_change(uneven, method):
    change = ip.analyze(uneven.assign(outcome=uneven["outcome"] - uneven["before"]), method=method)
    result = ip.analyze(uneven, "outcome", "before", method, adjust="difference")
    assert (result.delta, result.std_error) == pytest.approx((change.delta, change.std_error))


def test_a_huge_mean_and_the_row_order_change_nothing(uneven):
    plain = ip.analyze(uneven, baseline="before")
    assert ip.analyze(uneven.sample(frac=1, random_state=0), baseline="before") == plain
    moved = ip.analyze(
        uneven.assign(outcome=uneven["outcome"] + 1e9, before=uneven["before"] + 1e9),
        baseline="before",
    )
    assert (moved.delta, moved.std_error, moved.df) == pytest.approx(
        (plain.delta, plain.std_error, plain.df), rel=1e-6
    )


def test_a_ratio_is_the_ratio_of_sums_with_the_jackknifes_error():
    drawn = Randomizer.of(
        np.arange(4000, dtype=np.int32) // 20, np.zeros(200, int), Design()
    ).assign(0)
    random = np.random.default_rng(1)
    views = random.poisson(random.gamma(2, 3, 4000)) * 1.0
    clicks = (
        random.binomial(
            views.astype(int), random.beta(2, 5, 200)[drawn.cluster] + 0.05 * drawn.variant
        )
        * 1.0
    )

    def effect(kept):
        rates = [
            clicks[cell].sum() / views[cell].sum()
            for v in (0, 1)
            for cell in [kept & (drawn.arm_of_unit == 1) & (drawn.variant == v)]
        ]
        return rates[1] - rates[0]

    left_out = np.array([effect(drawn.cluster != c) for c in np.flatnonzero(drawn.arm == 1)])
    result = analyze_metric(ExperimentData(drawn), Outcomes(MetricValues(clicks, views)))
    assert result.cluster_effect == pytest.approx(effect(True))
    assert result.effects.cluster.std_error == pytest.approx(left_out.std() * 99**0.5, rel=0.02)


@pytest.mark.parametrize(
    ("y", "status"),
    [
        (np.full(2000, 0.1), "constant"),
        (np.zeros(2000), "empty"),
        (np.where(np.arange(2000) == 7, np.nan, NOISE[0]), "invalid"),
        (np.where(np.arange(2000) == 7, np.inf, NOISE[0]), "invalid"),
        (0.1 + 0.3 * DRAWN.variant, "constant"),
    ],
)
def test_an_untestable_metric_never_reads_as_not_detected(y, status):
    result = run(y)
    assert (result.verdict, result.status, result.p_value) == ("untestable", status, None)


def test_a_single_cluster_cell_is_named(uneven):
    cell = uneven.query("stratum == 1 and arm == 'cluster' and variant == 'control'")
    with pytest.raises(
        ip.InterferenceError, match="Stratum 1 has a single cluster in the control cell"
    ):
        ip.analyze(uneven.drop(cell.index[cell["cluster_id"] != cell["cluster_id"].iloc[0]]))


def test_outliers_are_pointed_out_and_a_cap_tames_them():
    y = np.where(np.arange(2000) == 3, 1e4, NOISE[0])
    assert "carry" in run(y).warnings[-1]
    assert run(y, cap=0.99).delta == pytest.approx(run(np.minimum(y, np.quantile(y, 0.99))).delta)
    assert not any("carry" in warning for warning in run(y, cap=0.99).warnings)


def test_a_baseline_that_cannot_adjust_is_dropped():
    flat = run(NOISE[0], before=MetricValues(np.ones(2000)))
    assert flat.adjust == "none" and "does not vary" in flat.warnings[0]
    lone = MetricValues((DRAWN.cluster == np.flatnonzero(DRAWN.arm == 1)[0]) * 1.0)
    assert run(NOISE[0], before=lone).std_error == pytest.approx(flat.std_error)


def test_chebyshevs_rule_rejects_only_beyond_sigma_over_root_alpha():
    plain = run(NOISE[0])
    for sigmas, verdict in ((4.4, "not_detected"), (4.5, "detected")):
        y = NOISE[0] + (plain.delta + sigmas * plain.std_error) * DRAWN.variant * DRAWN.arm_of_unit
        result = run(y, {"rule": "chebyshev"})
        assert (result.verdict, result.effects.delta.high < 0) == (verdict, verdict == "detected")
        assert result.p_value < 0.001


def test_holm_spares_the_primary_metric():
    p_values = [0.04, 0.01, 0.03, 0.04, 0.5]
    assert holm(p_values) == pytest.approx(multipletests(p_values, method="holm")[1])
    results = {
        str(at): run(NOISE[0]).model_copy(update={"verdict_p_value": p})
        for at, p in enumerate(p_values)
    }
    judged = correct_for_multiplicity(results | {"flat": run(np.ones(2000))})
    assert [r.verdict for r in judged.values()] == ["detected"] * 2 + ["not_detected"] * 3 + [
        "untestable"
    ]
    assert [r.verdict for r in correct_for_multiplicity(results, 0.045).values()] == [
        "early_alarm"
    ] + ["interim"] * 4


@pytest.mark.parametrize("days", [1, 14, 90])
def test_early_alarms_spend_at_most_their_budget(days):
    assert 0.00099 < sum(early_alarm_level(look, days) for look in range(1, 50_000)) <= 0.001

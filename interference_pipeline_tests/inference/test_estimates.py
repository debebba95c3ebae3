"""The rows of estimates: against other libraries, against `Result`, and as they are extended."""

import json

import numpy as np
import pandas as pd
import pytest
import scipy.stats

import interference_pipeline as ip
from interference_pipeline.design.assignment import Assignment
from interference_pipeline.design.cells import OUTSIDE
from interference_pipeline.inference import estimands
from interference_pipeline.simulation.graphs import social_edges

COLUMNS = [
    *("metric", "estimand", "variant", "segment", "period", "estimate", "std_error", "low", "high"),
    *("relative", "relative_low", "relative_high", "p_value"),
]
EDGES = pd.DataFrame(social_edges(2000, 10_000, 0), columns=["source", "target"])


def table(seed=0, **design):
    units = pd.DataFrame({"unit_id": range(2000), "cluster_id": np.arange(2000) // 50})
    units = ip.assign(units, seed=seed, **design)
    noise = np.random.default_rng(seed).normal(5, 1, len(units))
    return units.assign(sessions=noise + 0.1 * units["variant"].eq("treatment"))


def test_each_effect_is_a_row_with_the_same_figures():
    result = ip.analyze(table(), "sessions", graph=EDGES, test="combined")
    frame = result.to_frame()
    assert list(frame.columns) == COLUMNS
    assert set(frame["metric"]) == {"sessions"} and set(frame["variant"]) == {"treatment"}
    assert frame[["segment", "period"]].isna().all(axis=None)
    effects = result.effects.model_dump(exclude_none=True)
    assert {"unit", "cluster", "delta", "spillover", "launch", "bias"} <= set(effects)
    rows = frame.set_index("estimand")
    assert rows[list(effects["unit"])].to_dict("index") == effects
    assert rows.loc["delta", "p_value"] == result.p_value
    assert list(json.loads(result.model_dump_json())["estimates"][0]) == COLUMNS


def test_a_rows_p_value_is_that_of_a_t_test_on_cluster_means():
    units = table(unit_arm=0)
    means = units.groupby(["variant", "cluster_id"])["sessions"].mean()
    (row,) = ip.analyze(units, "sessions").estimates
    expected = scipy.stats.ttest_ind(means["treatment"], means["control"]).pvalue
    assert (row.estimand, row.p_value) == ("cluster", pytest.approx(expected))


def test_every_interval_ends_at_zero_when_alpha_is_its_p_value():
    units = table()
    rows = ip.analyze(units, "sessions", graph=EDGES).estimates
    testable = [row for row in rows if 1e-6 < row.p_value <= 0.5]
    assert len(testable) >= 2
    for row in testable:
        again = ip.analyze(units, "sessions", graph=EDGES, alpha=row.p_value).to_frame()
        ends = again.set_index("estimand").loc[row.estimand, ["low", "high"]]
        assert ends.abs().min() == pytest.approx(0, abs=1e-8)


def test_an_untestable_metric_has_the_columns_and_no_rows():
    frame = ip.analyze(table().assign(sessions=1), "sessions").to_frame()
    assert (list(frame.columns), len(frame), frame["estimate"].dtype) == (COLUMNS, 0, float)


def test_a_result_that_was_saved_without_rows_gets_them_from_its_effects():
    result = ip.analyze(table(), "sessions", graph=EDGES)
    opened = ip.Result.model_validate_json(result.model_dump_json(exclude={"estimates"}))
    pd.testing.assert_frame_equal(opened.to_frame(), result.to_frame().assign(p_value=np.nan))
    assert str(opened) == str(result)


def test_one_more_estimator_is_one_more_row(monkeypatch):
    def doubled(fit):
        return fit.intervals.plain(fit.plain_difference.times(2))

    monkeypatch.setitem(estimands.ESTIMATORS, "doubled", doubled)
    result = ip.analyze(table(), "sessions")
    rows = result.to_frame().set_index("estimand")
    assert rows.loc["doubled", "estimate"] == 2 * result.unit_effect


def test_a_comparison_keeps_the_measured_units_of_one_variant_and_the_control():
    variant, unmeasured = np.array([0, 1, 2, 2, 0, 1, OUTSIDE]), np.arange(7) == 3
    one = np.zeros(1, int)
    drawn = Assignment(
        np.zeros(7, int), one, one, variant, unmeasured=unmeasured, variants=("control", "a", "b")
    )
    assert drawn.comparison(1).variant.tolist() == [0, 1, -1, -1, 0, 1, -1]
    assert drawn.comparison(2).variant.tolist() == [0, -1, 1, -1, 0, -1, -1]

"""Tables with a cluster arm alone."""

import numpy as np
import pandas as pd
import pytest
import scipy.stats

import interference_pipeline as ip
from benchmarks.graphs import block_edges
from interference_pipeline_tests.world import CASES, succeeds, treated_share

CLUSTERS, SIZE = 60, 40
UNITS = pd.DataFrame({"unit_id": np.arange(CLUSTERS * SIZE)}).eval("cluster_id = unit_id // 40")


def by_cluster(inside=0.7, spillover=1.0):
    """A launch gives 0.5 + the spillover."""
    edges = pd.DataFrame(block_edges(CLUSTERS, SIZE, 12, inside, 0), columns=["source", "target"])
    frame = ip.assign(UNITS, seed=0, unit_arm=0).astype({"unit_id": int, "cluster_id": int})
    treated = frame.set_index("unit_id")["variant"].eq("treatment")
    effect = 0.5 * treated + spillover * treated_share(edges, treated)
    noise = np.random.default_rng(0).normal(5, 0.5, len(frame))
    return frame.assign(outcome=effect.to_numpy() + noise), edges


@pytest.mark.parametrize(("share", "arm"), [(0, "cluster"), (1, "unit")])
def test_the_draw_has_one_arm_and_treats_half(share, arm):
    frame = ip.assign(UNITS, seed=0, unit_arm=share)
    assert set(frame["arm"]) == {arm} and frame["variant"].eq("treatment").mean() == 0.5
    assert set(frame.groupby("cluster_id")["variant"].nunique()) == {1 + share}


def test_equal_clusters_give_the_t_test_of_their_means():
    frame, _ = by_cluster()
    means = frame.groupby(["variant", "cluster_id"])["outcome"].mean()
    expected = scipy.stats.ttest_ind(means["treatment"], means["control"]).confidence_interval()
    result = ip.analyze(frame)
    assert (result.effects.cluster.low, result.effects.cluster.high) == pytest.approx(expected)
    assert result.control_mean == pytest.approx(means["control"].mean())
    assert (result.arms, result.unit_effect, result.effects.unit) == (["cluster"], None, None)


def test_unequal_strata_count_by_their_units_and_a_ratio_is_one_of_sums():
    frame = pd.read_csv(CASES / "stratified.csv").query("arm == 'cluster'")
    first = frame["stratum"] == frame["stratum"].iloc[0]
    frame = pd.concat(
        [frame, frame[first].assign(unit_id=lambda f: f["unit_id"].astype(str) + "b")]
    )
    frame = frame.astype({"unit_id": str}).assign(per=np.arange(len(frame)) % 3 + 1)
    cells = frame.groupby(["variant", "stratum"])[["outcome", "per"]].mean()
    means = cells.mul(frame["stratum"].value_counts(normalize=True), axis=0, level=1)
    means = means.groupby("variant").sum()
    assert ip.analyze(frame).cluster_effect == pytest.approx(means["outcome"].diff().iloc[1])
    ratios = means["outcome"] / means["per"]
    assert ip.analyze(frame, per="per").cluster_effect == pytest.approx(ratios.diff().iloc[1])


def test_without_the_graph_it_claims_no_launch_effect_and_no_test(tmp_path):
    frame, _ = by_cluster()
    result = ip.analyze(frame)
    assert (result.verdict, result.status, result.conclusion) == ("untestable", "ok", None)
    assert result.effects.launch is None and "no launch effect without the graph" in " ".join(
        str(result).split()
    )
    assert "Δ′" not in str(result) and "A/B" not in str(result) + result._repr_html_()
    frame.drop(columns="arm").to_csv(tmp_path / "t.csv", index=False)
    unnamed = succeeds("analyze-table", tmp_path / "t.csv")
    assert unnamed["cluster_effect"] == pytest.approx(result.cluster_effect)


def test_the_graph_adds_what_crosses_between_clusters():
    frame, edges = by_cluster()
    result = ip.analyze(frame, graph=edges)
    effects = result.effects
    assert effects.cluster.high < 1.5 and effects.launch.low < 1.5 < effects.launch.high
    assert effects.bias.estimate == pytest.approx(
        effects.cluster.estimate - effects.launch.estimate
    )
    assert result.verdict == "detected" and str(result).startswith("Ship: ")


def test_clusters_that_hold_every_tie_measure_the_launch_itself():
    frame, edges = by_cluster(inside=1)
    result = ip.analyze(frame, graph=edges)
    assert result.effects.launch == result.effects.cluster and result.verdict == "untestable"
    assert "difference is the launch effect" in " ".join(str(result).split())


def test_what_allows_no_variance_is_refused_or_untestable():
    frame, _ = by_cluster()
    with pytest.raises(ip.InterferenceError, match="a single cluster in the treatment cell"):
        one = frame.query("variant == 'treatment'")["cluster_id"].iloc[0]  # noqa: F841
        ip.analyze(frame.query("variant == 'control' or cluster_id == @one"))
    assert ip.analyze(frame.assign(outcome=frame["variant"].eq("control") * 1)).status == "constant"
    with pytest.raises(ip.InterferenceError, match="no cluster arm"):
        ip.analyze(frame.drop(columns="arm").assign(cluster_id=np.arange(len(frame)) % 7))

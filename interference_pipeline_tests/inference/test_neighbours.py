import numpy as np
import pandas as pd
import pytest

import interference_pipeline as ip
from interference_pipeline.design.assignment import Assignment
from interference_pipeline.inference.neighbours import neighbour_test
from interference_pipeline.networks.graph import MemoryGraph
from interference_pipeline.simulation.graphs import social_edges
from interference_pipeline_tests.world import treated_share

EDGES = pd.DataFrame(social_edges(4000, 16_000, 0, community_size=50)).astype(str)


def ab_test(units, random, share=0.5):
    variant = (random.permutation(units) < share * units).astype(np.int8)
    return Assignment(np.arange(units), np.zeros(units, int), np.zeros(units, np.int8), variant)


def test_with_a_few_hubs_the_exact_test_takes_over_and_holds_its_level():
    random, leaves = np.random.default_rng(0), np.arange(12, 600)
    graph, hub = MemoryGraph.from_edges(600, leaves % 12, leaves), np.arange(600) % 12
    rejected = []
    for seed in range(300):
        drawn = ab_test(600, random, 0.3)
        y = random.lognormal(size=12)[hub] * (1 + drawn.variant) + random.normal(size=600)
        if fit := neighbour_test(graph, drawn, y, None, seed):
            assert fit.exact_p_value is not None
            rejected.append(fit.p_value <= 0.05)
    assert len(rejected) > 280 and np.mean(rejected) <= 0.05 + 3 * (0.05 * 0.95 / 300) ** 0.5
    drawn = ab_test(600, random)
    assert (
        neighbour_test(
            graph, drawn, 3 * graph.neighbour_mean(drawn.variant) + random.normal(size=600), None, 0
        ).p_value
        < 0.05
    )


def test_the_error_allows_for_neighbours_who_share_a_direct_effect():
    random = np.random.default_rng(0)
    graph = MemoryGraph.from_edges(2000, np.arange(0, 2000, 2), np.arange(1, 2000, 2))
    effect, noise = np.repeat(random.normal(0, 5, 1000), 2), random.normal(size=2000)
    draws = (ab_test(2000, random) for _ in range(400))
    fits = [
        neighbour_test(graph, d, noise + effect * (d.variant - 0.5), None, 0).spillover
        for d in draws
    ]
    assert np.mean([fit.std_error for fit in fits]) == pytest.approx(
        np.std([fit.value for fit in fits]), rel=0.1
    )


def test_an_ordinary_ab_test_can_be_screened():
    random = np.random.default_rng(0)
    treated = pd.Series(random.random(4000) < 0.5, np.arange(4000).astype(str))
    outcome = treated + 0.8 * treated_share(EDGES, treated) + random.normal(size=4000)
    frame = pd.DataFrame(
        {"variant": np.where(treated, "treatment", "control"), "outcome": outcome}
    ).rename_axis("unit_id")
    result = ip.analyze(frame, graph=EDGES)
    assert (result.test, result.verdict, result.delta) == ("neighbour", "detected", None)
    assert (result.units, result.clusters, result.warnings) == (4000, 4000, [])
    assert abs(result.neighbour_test.spillover - 0.8) < 3 * result.neighbour_test.std_error
    with pytest.raises(ip.InterferenceError, match="give the graph"):
        ip.analyze(frame)


def test_a_group_with_hardly_any_events_is_named():
    units = np.arange(4000)
    frame = pd.DataFrame({"unit_id": units, "variant": units < 40, "outcome": units % 200 == 99})
    assert "Only 0 units in the unit arm's treatment" in ip.analyze(frame, graph=EDGES).warnings[-1]


def test_spillover_that_skips_direct_neighbours_is_pointed_out():
    frame = ip.assign(ip.stratify(ip.cluster(EDGES, 80)), seed=0)
    saturation = frame["variant"].eq("treatment").groupby(frame["cluster_id"]).transform("mean")
    frame["outcome"] = 2 * (saturation == 1) + np.random.default_rng(0).normal(size=len(frame))
    by_delta, by_both = (
        ip.analyze(frame, graph=EDGES, test=test) for test in ("delta", "combined")
    )
    assert "clearly disagree" in by_delta.warnings[-1]
    assert by_delta.effects.spillover.estimate == pytest.approx(-by_delta.delta / by_delta.contrast)
    tests = by_both.delta_test, by_both.neighbour_test
    weighted = np.average([t.spillover for t in tests], weights=[t.std_error**-2 for t in tests])
    assert by_both.effects.spillover.estimate == pytest.approx(weighted)
    assert by_both.verdict_p_value == by_both.combined_test.p_value

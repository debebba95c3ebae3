"""Several variants: their draw, their estimates, and which is best."""

import datetime as dt
from collections import Counter

import numpy as np
import pandas as pd
import pytest
import scipy

import interference_pipeline as ip
from interference_pipeline.design.feasibility import fewest_clusters
from interference_pipeline.design.randomizer import Randomizer
from interference_pipeline.errors import InputError
from interference_pipeline.inference.decision import with_decision
from interference_pipeline.inference.variants import with_all_variants
from interference_pipeline.report.summary import summarize
from interference_pipeline.simulation.graphs import social_edges
from interference_pipeline.spec import Design, Experiment, validate
from interference_pipeline_tests.results import metric
from interference_pipeline_tests.world import treated_share

THREE = {"control": 1, "short": 1, "long": 1}
UNITS = pd.DataFrame({"unit_id": range(4800), "cluster_id": np.arange(4800) // 50})
EDGES = pd.DataFrame(social_edges(4800, 15_000, 0, community_size=50), columns=["source", "target"])


def draws(cluster, design, count):
    randomizer = Randomizer.of(cluster, np.zeros(cluster.max() + 1, np.int32), design)
    return randomizer, *randomizer.draw(randomizer.streams(0, "test", count))


@pytest.mark.parametrize("unit_arm", [0, 1])
def test_every_assignment_with_the_right_counts_is_equally_likely(unit_arm):
    design = Design(unit_arm=unit_arm, variants={"control": 2, "a": 1, "b": 2})
    counts = Counter(map(tuple, draws(np.arange(5), design, 9000)[2].tolist()))
    assert {tuple(sorted(row)) for row in counts} == {(0, 0, 1, 2, 2)} and len(counts) == 30
    assert scipy.stats.chisquare(list(counts.values())).pvalue > 0.001


def test_coins_give_each_variant_its_weight():
    design = Design(unit_arm=1, randomization="bernoulli", variants={"control": 5, "a": 3, "b": 2})
    in_b = (draws(np.arange(400) // 10, design, 2000)[2] == 2).sum(axis=1)
    assert in_b.mean() == pytest.approx(80, abs=0.6) and in_b.var() == pytest.approx(64, rel=0.1)


def test_two_weights_draw_as_treated_does_and_their_order_changes_nothing():
    def drawn(**design):
        return ip.assign(UNITS, seed=3, **design)["variant"].tolist()

    assert drawn(variants={"treatment": 1, "control": 3}) == drawn(treated=0.25)
    assert drawn(variants=THREE) == drawn(variants=dict(reversed(THREE.items())))


@pytest.mark.parametrize("weights", [[1, 1, 1], [5, 1, 2, 1], [1] * 6])
def test_the_fewest_clusters_give_every_variant_two_and_a_batch_pairs_as_one_draw_does(weights):
    design = Design(variants=dict(zip(["control", *"abcde"], weights, strict=False)))
    randomizer, arms, variants = draws(np.arange(20 * fewest_clusters(design)) // 20, design, 50)
    for arm, variant, *pair in zip(
        arms, variants, *randomizer.pair(arms, variants, 2), strict=True
    ):
        drawn = randomizer.assignment(arm, variant)
        assert drawn.cell_clusters.min() >= 2
        assert [p.tolist() for p in pair] == [
            drawn.pair(2).arm.tolist(),
            drawn.pair(2).variant.tolist(),
        ]


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"design": {"variants": {"a": 1, "b": 1}}}, "name one variant `control`"),
        ({"design": {"variants": {"control": 1}}}, "2 to 6 variants"),
        ({"design": {"variants": dict.fromkeys(["control", *"abcdef"], 1)}}, "not 7"),
        ({"design": {"variants": {"control": 1, "../a": 1}}}, "cannot name a variant"),
        ({"design": {"variants": {"control": 1, "Outside": 1}}}, "cannot name a variant"),
        ({"design": {"variants": {"control": 1, "a": 1, "A": 1}}}, "differ only in case"),
        ({"design": {"variants": {"control": 1, "a": 0}}}, "greater than 0"),
        ({"design": {"variants": THREE, "treated": 0.2}}, "Remove `treated`"),
        ({"exposures": {"path": "x", "variants": {"shrot": "1"}}}, "Did you mean 'short'"),
        ({"exposures": {"path": "x", "treatment": "on"}}, "under `exposures.variants`"),
        ({"exposures": {"path": "x", "variants": {"short": "LONG"}}}, "for two variants"),
        ({"analysis": {"newcomers": True}}, "needs `exposures`"),
        ({"analysis": {"segments": ["degree", "os"]}}, "`analysis.segments` names 'os'"),
    ],
)
def test_a_setting_that_cannot_work_is_refused(settings, words):
    day = dt.date(2026, 1, 1)
    file = {"graph": "g.csv", "start": day, "end": day, "design": {"variants": THREE}}
    with pytest.raises(InputError, match=words):
        validate(Experiment, file | settings)


@pytest.fixture(scope="module")
def table():
    clusters = ip.cluster(EDGES, 96, effort="low").table
    rows = ip.assign(clusters, seed=1, variants=THREE).astype({"unit_id": int}).set_index("unit_id")
    for name in ("short", "long"):
        rows[name] = treated_share(EDGES, rows["variant"].eq(name))
    rows["noise"] = np.random.default_rng(0).normal(10, 0.3, len(rows))
    return rows.reset_index()


def test_only_the_variant_that_spills_over_is_credited_with_it(table):
    rows = table.assign(
        outcome=table["noise"] + 0.5 * table["variant"].ne("control") + 3 * table["long"]
    )
    result = ip.analyze(rows, graph=EDGES)
    short, truth = result.other_variants["short"], 3.5
    assert (result.variant, result.is_clearly_best, result.alpha) == ("long", True, 0.025)
    assert result.decisions == {"long": "ship", "short": "ship"}
    assert (result.verdict, short.verdict) == ("detected", "not_detected")
    assert result.effects.launch.low < truth < result.effects.launch.high
    assert short.effects.launch.low < 0.5 < short.effects.launch.high < 0.8
    # The control's own mean is near 11, since the other variant reaches it.
    assert short.untreated_mean == pytest.approx(10, abs=0.15) and short.control_mean > 10.8
    means = rows.query("arm == 'unit'").groupby("variant")["outcome"].mean()
    found = result.to_frame().query("estimand == 'unit'").set_index("variant")["estimate"]
    assert found.to_dict() == pytest.approx((means - means["control"]).drop("control").to_dict())
    assert "“long” is clearly best" in str(result) and "Roll “long” out" in str(result)


def test_variants_that_share_a_ceiling_are_each_given_all_of_it(table):
    """Most units have a friend with the other variant, and so show nothing of this one."""
    reached = table["short"] + table["long"] > 0
    result = ip.analyze(table.assign(outcome=table["noise"] + 2 * reached), graph=EDGES)
    for each in (result, *result.other_variants.values()):
        assert each.effects.launch.low < 2 < each.effects.launch.high
        assert each.effects.launch.low > 1.5
    assert result.is_clearly_best is False and "but not clearly" in str(result)


def test_a_tables_own_labels_name_the_variants_and_a_typing_error_is_refused(table):
    rows = table.assign(outcome=table["noise"], variant=table["variant"].replace("control", "A"))
    assert set(ip.analyze(rows, control="A").decisions) == {"short", "long"}
    assert set(ip.analyze(rows, control="A", treatment="long").decisions) == {"treatment"}
    with pytest.raises(InputError, match="'shrot', which is on too few rows"):
        ip.analyze(rows.assign(variant=["shrot", *table["variant"][1:]]))
    rows["variant"] = table["variant"].replace({"short": "treatment", "long": "tretment"})
    with pytest.raises(InputError, match="'tretment' where it needs"):
        ip.analyze(rows)


@pytest.mark.parametrize(
    ("launches", "better", "best", "is_clear"),
    [
        ([(0.01, 0.03), (0.05, 0.07)], "higher", "b", True),
        ([(0.01, 0.03), (0.02, 0.04)], "higher", "b", False),
        ([(-0.03, -0.01), (-0.07, -0.05)], "lower", "b", True),
        ([(0.01, 0.03), (-0.05, 0.15)], "higher", "a", False),
        ([(-0.03, -0.01), (-0.02, 0.02)], "higher", "b", True),
        ([(-0.03, -0.01), (-0.09, -0.07)], "higher", "a", False),
    ],
)
def test_the_best_has_the_best_decision_and_then_the_best_effect(launches, better, best, is_clear):
    results = {
        name: {"m": with_decision({"m": metric(ends, better=better, variant=name)}, [])}
        for name, ends in zip("ab", launches, strict=True)
    }
    found = with_all_variants(results)["m"]
    assert (found.variant, found.is_clearly_best) == (best, is_clear)
    assert found.decision == found.decisions[best] and len(found.decisions) == 2
    assert ("clearly best" in summarize(found, "m").story.detail) == is_clear

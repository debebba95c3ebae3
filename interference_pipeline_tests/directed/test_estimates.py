import numpy as np
import pandas as pd
import pytest

import interference_pipeline as ip
from benchmarks.creators import CASES, GRAPHS, draws_on
from interference_pipeline.design.assignment import Assignment
from interference_pipeline.design.randomizer import Randomizer
from interference_pipeline.inference.neighbours import neighbour_test
from interference_pipeline_tests.directed.follows import (
    BACKWARD,
    FORWARD,
    directed_graph,
    felt,
    follows,
)

EDGES = follows()
IDS = pd.Index(np.unique(EDGES))
REACH = felt(EDGES, pd.Series(1, IDS)).mean()


def ordinary_test(spillover=-1.0, share_triggering=1.0):
    random = np.random.default_rng(0)
    table = pd.DataFrame({"unit_id": IDS, "variant": random.integers(2, size=len(IDS))}, IDS)
    table["reached"] = random.random(len(IDS)) < share_triggering
    acts = table["variant"] * table["reached"]
    noise = random.normal(10, 0.4, len(IDS))
    return table.assign(outcome=noise + 0.5 * acts + spillover * felt(EDGES, acts))


def analyze(table, direction, edges=EDGES, **options):
    return ip.analyze(table, graph={"path": edges, "direction": direction}, **options)


def covers(interval, truth):
    return interval.low < truth < interval.high


def test_the_stated_direction_gives_the_launch_effect_in_the_users_words():
    result = analyze(ordinary_test(), BACKWARD)
    assert covers(result.effects.launch, 0.5 - REACH) and covers(result.neighbour_test, -1)
    assert (result.decision, result.ordinary_decision) == ("do_not_ship", "ship")
    assert "wrong_direction" not in result.shape.doubts
    assert "from followees to followers" in str(result)
    assert "share of followees" in result._repr_html_()


def test_the_wrong_direction_does_not_ship_and_its_cure_finds_the_right_one():
    wrong = analyze(ordinary_test(), FORWARD)
    assert wrong.effects.launch.low > 0 and "wrong_direction" in wrong.shape.doubts
    assert wrong.decision == "inconclusive"
    assert "Next: Set `graph.direction` to `estimate`" in str(wrong)

    result = analyze(ordinary_test(), "estimate")
    assert result.shape.directions == [BACKWARD] and result.decision == "do_not_ship"
    assert covers(result.effects.launch, 0.5 - REACH)
    assert covers(result.effects.spillover_from_target, -REACH)
    assert covers(result.effects.spillover_from_source, 0)
    assert "Spillover runs from followees to followers" in str(result)


@pytest.mark.slow
def test_without_spillover_no_direction_is_named():
    result = analyze(ordinary_test(spillover=0), "estimate")
    assert result.shape.directions == [] and "Neither direction" in str(result)


@pytest.mark.slow
@pytest.mark.parametrize("direction", [BACKWARD, "estimate"])
def test_a_direction_and_a_trigger_work_together(direction):
    table = ordinary_test(spillover=-3, share_triggering=0.2)
    truth = (0.5 * table["reached"] - 3 * felt(EDGES, table["reached"])).mean()
    launch = analyze(table, direction, triggered="reached").effects.launch
    assert covers(launch, truth)
    assert launch.std_error < analyze(table, direction).effects.launch.std_error


@pytest.mark.slow
def test_units_that_the_graph_lacks_have_no_neighbours():
    table = ordinary_test()
    strangers = table[:100].assign(unit_id=np.arange(100) + 5000, outcome=10.0)
    result = analyze(pd.concat([table, strangers]), BACKWARD)
    assert result.units == len(table) + 100 and covers(result.neighbour_test, -1)


@pytest.mark.parametrize(
    ("direction", "weight"),
    [
        (FORWARD, None),
        pytest.param(BACKWARD, "n", marks=pytest.mark.slow),
        pytest.param("estimate", "n", marks=pytest.mark.slow),
    ],
)
def test_a_graph_with_every_edge_returned_gives_the_undirected_results(direction, weight):
    pairs = pd.DataFrame(np.sort(follows(600), axis=1), columns=["source", "target"])
    pairs = pairs.drop_duplicates().assign(n=lambda rows: 1 + rows.index % 7 / 3)
    edges = pd.concat([pairs, pairs.rename(columns={"source": "target", "target": "source"})])

    def run(direction):
        graph = {"path": edges, "weight": weight, "direction": direction}
        units = ip.assign(ip.stratify(ip.cluster(graph, 24, effort="low"), 2), seed=1)
        units["outcome"] = np.sin(np.arange(len(units))) + units["variant"].eq("treatment")
        return units, ip.analyze(units, graph=graph).model_dump(exclude={"notes", "directed"})

    (units, result), (plain_units, plain_result) = run(direction), run(None)
    assert units.equals(plain_units) and result == plain_result


@pytest.mark.slow
def test_the_neighbour_tests_variance_is_that_of_its_estimates():
    """Large direct effects that friends share, so that the term for returned edges matters."""
    edges = follows(1200).to_numpy()
    graph = directed_graph(1200, *np.vstack([edges, edges[::2, ::-1]]).T)
    random, zeros = np.random.default_rng(0), np.zeros(1200, np.int8)
    level, direct = (graph.undirected.neighbour_mean(random.normal(size=1200)) for _ in range(2))
    scheme = Randomizer.within_arms(
        Assignment(np.arange(1200), zeros, zeros, np.arange(1200) < 300)
    )
    fits = []
    for seed in range(1000):
        drawn = scheme.assign(seed)
        y = level + 5 * direct * drawn.variant + graph.neighbour_mean(drawn.variant)
        fits.append(neighbour_test(graph, drawn, y, None, seed).spillover)
    values = np.array([fit.value for fit in fits])
    assert values.mean() == pytest.approx(1, abs=0.03)
    assert np.mean([fit.variance for fit in fits]) == pytest.approx(values.var(), rel=0.15)


@pytest.mark.slow
def test_the_interval_covers_and_a_doubt_is_raised_where_five_creators_carry_the_spillover():
    """Without the creators' random effects, two intervals in three cover here."""
    cases = [CASES["Audiences share a shock"]]
    covered, doubted = draws_on(GRAPHS["Five creators"], cases, range(30))[:, 0, 1:3].T
    assert np.nanmean(covered) > 0.85 and np.nanmean(doubted) == 1


def test_clustering_warns_of_a_dominant_creator_and_counts_those_whom_nobody_influences():
    edges = pd.DataFrame(
        {"creator": [0] * 60 + [*range(61, 81)], "fan": [*range(1, 61), *range(81, 101)]}
    )
    graph = {"path": edges, "source": "creator", "target": "fan", "direction": FORWARD}
    clustering = ip.cluster(graph, 4, effort="low")
    assert "makes up 75% of all exposure" in clustering.warnings[-1]
    assert "from creators to fans. Nobody influences 21% of the units (21)" in clustering.notes[-1]

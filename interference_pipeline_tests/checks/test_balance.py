from types import SimpleNamespace

import numpy as np

from interference_pipeline.checks.balance import balance_checks, measure_balance
from interference_pipeline.design.randomizer import Randomizer
from interference_pipeline.inference.metric_values import MetricValues
from interference_pipeline.inference.outcomes import Outcomes
from interference_pipeline.spec import Design

SCHEME = Randomizer.of(np.arange(2400, dtype=np.int32) // 50, np.arange(48) % 2, Design())
GRAPH = SimpleNamespace(unit_size=("degree", np.arange(2400) % 7))


def statuses(drawn, y):
    return [
        c.status
        for c in balance_checks(measure_balance(drawn, GRAPH, {"m": Outcomes(MetricValues(y))}))
    ]


def test_a_sound_design_seldom_warns_although_clusters_differ():
    random = np.random.default_rng(0)
    y = random.normal(size=48)[SCHEME.cluster] + random.normal(size=2400)
    assert (
        np.mean([statuses(SCHEME.assign(seed), y) != ["pass", "pass"] for seed in range(300)])
        <= 0.07
    )


def test_a_gap_between_cells_fails():
    drawn, noise = SCHEME.assign(0), np.random.default_rng(0).normal(size=2400)
    assert statuses(drawn, noise + drawn.variant * drawn.arm_of_unit) == ["fail", "fail"]
    assert statuses(drawn, noise + drawn.arm_of_unit) == ["pass", "fail"]

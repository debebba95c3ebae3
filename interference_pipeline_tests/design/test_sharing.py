import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from interference_pipeline.design.cells import OUTSIDE, TREATMENT
from interference_pipeline.design.randomizer import assign
from interference_pipeline.design.shared_clusters import AvailableClusters, assign_available
from interference_pipeline.errors import DesignError
from interference_pipeline.spec import Design

CLUSTER, STRATUM = np.arange(2000, dtype=np.int32) % 200, np.arange(200, dtype=np.int32) % 2
PILOT = assign(CLUSTER, STRATUM, Design(sample=0.1), 0)


def ramp(sample, taken=None, seed=1):
    return assign_available(
        AvailableClusters(PILOT, taken or {}, 200), CLUSTER, STRATUM, Design(sample=sample), seed
    )


@given(
    seed=st.integers(0, 999),
    sample=st.floats(0.3, 0.7),
    unit_arm=st.sampled_from([0, 0.3, 1]),
    unit_sample=st.sampled_from([0.6, 1]),
)
def test_a_ramp_keeps_every_variant_and_leaves_taken_clusters(seed, sample, unit_arm, unit_sample):
    shares = {"unit_arm": unit_arm, "unit_sample": unit_sample if unit_arm else 1}
    pilot = assign(CLUSTER, STRATUM, Design(sample=0.1, **shares), seed)
    taken = (pilot.arm == OUTSIDE) & (np.arange(200) < 40)
    room, enrolled = AvailableClusters(pilot, {"other": taken}, 200), pilot.arm != OUTSIDE
    drawn = assign_available(room, CLUSTER, STRATUM, Design(sample=sample, **shares), seed + 1)
    assert (drawn.variant == pilot.variant)[enrolled[CLUSTER]].all()
    assert (drawn.arm == pilot.arm)[enrolled].all() and not drawn.taking_part[taken[CLUSTER]].any()
    assert abs((drawn.arm != OUTSIDE).sum() - 200 * sample) <= 1


def test_every_free_cluster_has_the_same_chance():
    treated = np.mean([ramp(0.5, seed=seed).variant == TREATMENT for seed in range(400)], axis=0)
    chances, expected = treated[~PILOT.taking_part], 80 / 180 / 2
    assert chances.mean() == pytest.approx(expected)
    assert chances.std() == pytest.approx((expected * (1 - expected) / 400) ** 0.5, rel=0.15)


def test_the_same_sample_adds_nobody_and_a_sample_of_one_takes_all_that_is_free():
    assert (ramp(0.1).variant == PILOT.variant).all()
    taken = (PILOT.arm == OUTSIDE) & (np.arange(200) < 60)
    assert ((ramp(1, {"other": taken}).arm == OUTSIDE) == taken).all()


def test_what_cannot_be_drawn_is_refused_with_its_cure():
    half = (PILOT.arm == OUTSIDE) & (np.arange(200) < 100)
    with pytest.raises(DesignError, match=r"would drop units.* Set `sample` to 0\.1 or more"):
        ramp(0.05)
    with pytest.raises(DesignError, match=r"too few new clusters.* Raise `sample` to 0\.18"):
        ramp(0.12)
    assert (ramp(0.18).arm != OUTSIDE).sum() == 36
    with pytest.raises(DesignError, match=r"of the 200 clusters are free: other uses"):
        ramp(0.9, {"other": half})
    with pytest.raises(DesignError, match="other uses 20 clusters that this ramp has enrolled"):
        ramp(0.5, {"other": PILOT.arm != OUTSIDE})

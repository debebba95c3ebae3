"""The smallest spillover that a design can detect, and the number of clusters to recommend.

The paper maximizes ρ_C/σ̂. Here D stands for ρ_C and Student's law for the normal, and the result
only breaks ties in the launch effect's error.
"""

import math
from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property
from typing import NamedTuple

import numpy as np

from interference_pipeline.arrays import Bools, Floats, Ints, group_means, random_stream
from interference_pipeline.choices import Test
from interference_pipeline.clustering.communities import count_communities
from interference_pipeline.clustering.methods import find_clusters
from interference_pipeline.design.assignment import Assignment, too_small_cell
from interference_pipeline.design.cells import CLUSTER_ARM, UNIT_ARM
from interference_pipeline.design.contrast import Contrast, expected_contrast
from interference_pipeline.design.feasibility import fewest_clusters
from interference_pipeline.design.randomizer import Randomizer
from interference_pipeline.design.strata import stratify
from interference_pipeline.errors import DesignError, quoted
from interference_pipeline.inference.delta import Arms, estimate_arm, single_estimate
from interference_pipeline.inference.estimate import Estimate
from interference_pipeline.inference.metric_values import MetricValues
from interference_pipeline.inference.neighbours import neighbour_test
from interference_pipeline.inference.outcomes import Outcomes
from interference_pipeline.inference.spillover import (
    MIN_CONTRAST,
    Spillover,
    combine,
    is_much_wider,
    weight_of_delta,
)
from interference_pipeline.inference.sums import Reducer, map_redraws
from interference_pipeline.inference.verdicts import POWER
from interference_pipeline.networks.base import Network
from interference_pipeline.networks.drift import HoldoutGraph
from interference_pipeline.networks.stats import Cohesion, Drift
from interference_pipeline.progress import track
from interference_pipeline.record import Record, omitted_if
from interference_pipeline.simulation.launch_power import LaunchPower, launch_power, null_spillover
from interference_pipeline.simulation.past import PastDesign, PastExperiment
from interference_pipeline.simulation.trials import FULL_EFFORT_UNITS, TIE, Trial, race
from interference_pipeline.spec import Analysis, Design

SPLITS = (0.0, 0.25, 0.5, 0.75, 1.0)
"""The shares of clusters in the unit arm that `Planner.splits` compares."""
LAUNCH_DRAWS = 4
MAX_CANDIDATES = 6
MAX_CLUSTERS = 10_000
SMALLEST_CLUSTER = 10
CLEARLY_WORSE = 1.25
LARGEST_LIKELY, LARGEST_LIKELY_IN_SD = 0.25, 0.5
"""The largest likely spillover: over the baseline mean or, without one, in standard deviations."""


class Power(Record):
    """What a design can detect with 80% power, in the metric's units.

    In a design with one arm, that arm's effect stands in for Δ′.
    """

    clusters: int
    """The number of clusters."""
    strata: int
    """The number of strata."""
    rho_c: float
    """ρ_C: the mean share of a unit's neighbours that are in its own cluster."""
    contrast: float
    """D: the expected contrast between the arms in the treated share of neighbours."""
    std_error: float
    """The expected standard error of Δ′."""
    df: float | None
    """Student's degrees of freedom for Δ′; None under the paper method."""
    strata_gain: float
    """The share of Δ′'s variance that strata remove; negative if they add to it."""
    detectable: float | None
    """The smallest spillover that the Δ′ test detects."""
    detectable_combined: float | None
    """The smallest spillover that the combined test detects."""
    relative: float | None
    """`detectable` as a share of the baseline mean."""
    relative_combined: float | None
    """`detectable_combined` as a share of the baseline mean."""
    drift: Drift | None = omitted_if(None)
    """For a graph from a log: how such clusters did on days held out, which lowers the power."""
    launch: LaunchPower | None = omitted_if(None)
    """In a design with one arm: how precisely it measures the launch effect."""
    detectable_launch: float | None = omitted_if(None)
    """Where numbers of clusters are compared: the smallest launch effect that is detected."""
    relative_launch: float | None = omitted_if(None)
    """`detectable_launch` as a share of the baseline mean."""

    def with_launch(self, launch: LaunchPower | None) -> "Power":
        """The same, with the launch effect that trials of the design detected."""
        sizes = launch and {
            "detectable_launch": launch.detectable,
            "relative_launch": launch.relative,
        }
        return self.model_copy(update=sizes or {})


class Split(Record):
    """How precisely the launch effect is measured with this share of clusters in the unit arm."""

    unit_arm: float
    launch: LaunchPower | None


class _VisibleShare(NamedTuple):
    """The share of a spillover that each test still sees once the graph has drifted."""

    by_delta: float = 1
    by_neighbours: float = 1


class Planner:
    """Judges clusterings by redrawing the design on the baseline, as if it were the outcome."""

    def __init__(
        self,
        network: Network,
        baselines: Sequence[Outcomes],
        design: Design,
        analysis: Analysis,
        seed: int,
        held_out: HoldoutGraph | None = None,
        drift: Drift | None = None,
        among: Bools | None = None,
    ) -> None:
        """The first of the `baselines` is the primary metric's.

        A `drift` that is given is not measured again on the `held_out` graph. `among` marks the
        clusters that the design may draw, if not all.
        """
        self.network, self.design, self.analysis, self.seed = network, design, analysis, seed
        self.held_out, self.known_drift, self.among = held_out, drift, among
        self.baselines = baselines
        self._of_one_variant = analysis.for_one_of(len(design.variant_shares) - 1)
        # Strata made from the very window that stands in for the outcome would flatter the design.
        self.earlier = [b.winsorized(b.before).pooled() for b in baselines if b.before is not None]
        self.x: Floats | None = None
        self.assumptions: list[str] = []
        primary = baselines[0] if baselines else Outcomes(MetricValues(np.zeros(network.units)))
        y = primary.winsorized(primary.during).pooled()
        self.y: Floats | None = y
        self.mean = abs(float(y.mean()))
        if np.ptp(y) == 0:
            self.y, self.mean = None, 0
            self.assumptions.append(
                "With no baseline activity, this assumes independent outcomes with a standard "
                "deviation of 1, so spillovers are in standard deviations. "
                + network.kind.wording.without_baseline
            )
        elif primary.before is None:
            self.assumptions.append(
                "The activity has no window before the baseline, so this counts no gain from "
                "adjustment or from strata on activity. The experiment should do better."
            )
        elif analysis.adjust == "difference":
            self.y = y - self.earlier[0]
        elif analysis.adjust == "regression":
            self.x = self.earlier[0]
        if len(design.variant_shares) > 2:
            self.assumptions.append(describe_smallest_variant(design, analysis))

    def compare(self) -> list[Power]:
        """The power of each candidate number of clusters.

        Candidates are clustered at low effort, which costs a little ρ_C and saves much time. On a
        large network the search also ends once more clusters are clearly worse.
        """
        powers: list[Power] = []
        trials, is_large = [], self.network.pass_cost > FULL_EFFORT_UNITS
        for clusters in track(self._candidates(), "Comparing numbers of clusters"):
            is_optional = clusters not in (self.design.clusters, self._communities)
            if is_large and is_optional and _is_past_the_best(powers):
                continue
            cluster = self._quick_clusters(self.network, clusters)
            powers.append(self.power(cluster))
            metrics = self.baselines if self.y is not None else [self._outcomes(cluster)]
            named = {f"metric {at}": metric for at, metric in enumerate(metrics)}
            past = PastExperiment(self.network, named, self.analysis, self.seed)
            trials.append(Trial(PastDesign(past, cluster, self.design)))
        race(trials, "Trying each on the baseline")
        return [power.with_launch(t.launch) for power, t in zip(powers, trials, strict=True)]

    def std_error(self, cluster: Ints) -> float:
        """The `std_error` of `power`, without the rest of its work."""
        randomizer = self._randomizer(cluster, self.network.cohesion(cluster), self.design)
        return self._null_delta(randomizer, self._outcomes(cluster).during.value).std_error

    def power(self, cluster: Ints) -> Power:
        """The power of the design on these clusters."""
        cohesion = self.network.cohesion(cluster)
        randomizer, clusters = self._randomizer(cluster, cohesion, self.design), len(cohesion.sizes)
        y = self._outcomes(cluster).during.value
        delta = self._null_delta(randomizer, y)
        one_stratum = Randomizer.of(cluster, np.zeros(clusters, np.int32), self.design, self.among)
        unstratified = self._null_delta(one_stratum, y).variance
        draws = self._draws(randomizer)
        contrast = self._contrast(draws) if self.design.unit_arm < 1 else Contrast(0, 0, 0)
        drift, visible = self._drift(clusters, contrast.between_arms)
        from_delta = from_both = None
        if contrast.between_arms > MIN_CONTRAST and delta.variance:
            from_delta = _scale_up(delta, contrast.between_arms * visible.by_delta)
            if not self.design.has_one_arm:
                from_both = self._null_combined(draws, y, delta, contrast, visible)
        by_delta, by_both = self._detectable(from_delta), self._detectable(from_both)
        return Power(
            clusters=clusters,
            strata=int(randomizer.stratum.max()) + 1,
            rho_c=cohesion.rho_c,
            contrast=contrast.between_arms,
            std_error=delta.std_error,
            df=delta.df if math.isfinite(delta.df) else None,
            strata_gain=1 - delta.variance / unstratified if unstratified else 0,
            detectable=by_delta,
            detectable_combined=by_both,
            relative=by_delta / self.mean if by_delta and self.mean else None,
            relative_combined=by_both / self.mean if by_both and self.mean else None,
            drift=drift,
            launch=self._launch_power(draws) if self.design.has_one_arm else None,
        )

    def splits(self, cluster: Ints) -> list[Split]:
        """The precision at each share of clusters in the unit arm that so many clusters allow."""
        cohesion, splits = self.network.cohesion(cluster), []
        for share in track(sorted({*SPLITS, self.design.unit_arm}), "Comparing splits"):
            with suppress(DesignError):
                design = self.design.model_copy(update={"unit_arm": share})
                draws = self._draws(self._randomizer(cluster, cohesion, design))
                splits.append(Split(unit_arm=share, launch=self._launch_power(draws)))
        return splits

    def _randomizer(self, cluster: Ints, cohesion: Cohesion, design: Design) -> Randomizer:
        stratum = stratify(cohesion, cluster, self.earlier, design, self.seed, self.among)
        return Randomizer.of(cluster, stratum, design, self.among)

    def _contrast(self, draws: list[Assignment]) -> Contrast:
        return expected_contrast(self.network, draws[0]) if draws else Contrast(0, 0, 0)

    def _launch_power(self, draws: list[Assignment]) -> LaunchPower | None:
        if not draws:
            return None
        contrast, outcomes = self._contrast(draws), self._outcomes(draws[0].cluster)
        draws = self._launch_draws(draws)
        return launch_power(
            self.network, draws, contrast, outcomes, self._of_one_variant, self.mean
        )

    def _outcomes(self, cluster: Ints) -> Outcomes:
        """The baseline, or else made-up noise, as the outcomes of an experiment with no effect."""
        y = _typical_noise(cluster, self.seed) if self.y is None else self.y
        before = None if self.x is None else MetricValues(self.x)
        return Outcomes(MetricValues(y), before, has_natural_zero=self.y is not None)

    def _launch_draws(self, draws: list[Assignment]) -> list[Assignment]:
        """As many of the draws as there is time to fit the launch effect on."""
        return draws[: self._affordable_draws(1, LAUNCH_DRAWS)]

    def _quick_clusters(self, network: Network, clusters: int) -> Ints:
        design = self.design.model_copy(update={"effort": "low"})
        return find_clusters(network, clusters, design, self.seed)[0]

    def _drift(self, clusters: int, contrast: float) -> tuple[Drift | None, _VisibleShare]:
        """The drift of so many clusters on the held-out days, and the spillover still visible."""
        if not (holdout := self.held_out):
            return None, _VisibleShare()
        clusters = min(clusters, holdout.earlier.units // 2)
        drift = self.known_drift or holdout.drift(self._quick_clusters(holdout.earlier, clusters))
        by_delta = holdout.contrast(drift, clusters) / max(contrast, MIN_CONTRAST)
        return drift, _VisibleShare(*np.clip([by_delta, self._held_out_slope], 0, 1).tolist())

    @cached_property
    def _held_out_slope(self) -> float:
        assert self.held_out
        return self.held_out.exposure_slope(self.seed)

    @cached_property
    def _communities(self) -> int:
        return count_communities(self.network, self.seed) if self.design.method != "reldg" else 0

    def _candidates(self) -> list[int]:
        """The numbers of clusters to compare: round, log-spaced, and with the design's own.

        The method `best` can also follow the network's own communities, or keep a few large groups
        together, so it is tried on those numbers too.
        """
        minimum = fewest_clusters(self.design) * (self.design.strata or 1)
        if 2 * minimum > self.network.units:
            raise DesignError(
                f"{self.network.units:,} units are too few: this design needs at least {minimum:,} "
                f"clusters of two units, {2 * minimum:,} units in all."
            )
        maximum = max(minimum, min(MAX_CLUSTERS, self.network.units // SMALLEST_CLUSTER))
        fewest = max(minimum, min(maximum // 2, max(3 * minimum, maximum // 100)))
        steps = min(MAX_CANDIDATES, 1 + round(math.log2(maximum / fewest)))
        counts = {int(float(f"{m:.2g}")) for m in np.geomspace(fewest, maximum, steps)}
        requested = [] if self.design.clusters == "auto" else [self.design.clusters]
        if self.design.method != "reldg":
            counts.add(min(fewest, max(round(1.5 * minimum), fewest // 4)))
        if minimum <= self._communities <= maximum:
            counts.add(self._communities)
        return sorted({max(minimum, m) for m in counts}.union(requested))

    def _null_delta(self, randomizer: Randomizer, y: Floats) -> Estimate:
        """Δ′'s variance and degrees of freedom, as their means over redraws without treatment.

        Without treatment σ̂² is nearly unbiased, and far steadier than the spread of Δ′ itself.
        """
        reduce = Reducer(randomizer.cluster, randomizer.stratum, y, self.x)
        has_one_arm = self.design.has_one_arm
        lead_arm = UNIT_ARM if self.design.unit_arm else CLUSTER_ARM

        def variance_and_df(arm: Ints, variant: Ints) -> Floats:
            arm, variant = randomizer.pair(arm, variant, self.design.smallest_variant)
            sums, method = reduce(arm, variant), self.analysis.method
            fit = estimate_arm(sums, lead_arm, method) if has_one_arm else Arms.of(sums, method)
            return np.column_stack([fit.variance, fit.df])

        draws = map_redraws(randomizer, variance_and_df, self._affordable_draws(20, 400), self.seed)
        usable = draws[np.isfinite(draws[:, 0])]
        return Estimate(0, *map(float, usable.mean(axis=0))) if len(usable) else Estimate(0, 0, 1)

    def _draws(self, randomizer: Randomizer) -> list[Assignment]:
        """A few assignments from the randomizer, less those with a cell too small to analyze."""
        count = self._affordable_draws(1, 12) // 2 + 1
        rows = zip(*randomizer.draw(randomizer.streams(self.seed, "planning", count)), strict=True)
        draws = [randomizer.assignment(*row) for row in rows]
        return [d.pair(self.design.smallest_variant) for d in draws if not too_small_cell(d)]

    def _null_combined(
        self,
        draws: list[Assignment],
        y: Floats,
        delta: Estimate,
        contrast: Contrast,
        visible: _VisibleShare,
    ) -> Estimate | None:
        """A γ of 0 with the combined test's typical variance; None if there is no such test."""
        if not self.network.has_explicit_edges:
            outcomes = self._outcomes(draws[0].cluster)
            spillover = null_spillover(self.network, self._launch_draws(draws), outcomes)
            if spillover and is_much_wider(spillover, delta.times(1 / contrast.between_arms)):
                return _scale_up(delta, contrast.between_arms * visible.by_delta)
            return _scale_up(spillover, visible.by_neighbours) if spillover else None
        reduce, rows = Reducer(draws[0].cluster, draws[0].stratum, y, self.x), []
        for assignment in draws:
            if fit := neighbour_test(self.network, assignment, y, self.x, self.seed):
                sums = reduce(assignment.arm[None], assignment.variant[None])
                unit_effect = single_estimate(Arms.of(sums).unit)
                by_delta = Spillover.from_delta(delta, unit_effect, contrast)
                estimate = combine(by_delta, fit, contrast)[0].estimate
                weight = weight_of_delta(by_delta, fit)
                share = visible.by_neighbours + weight * (visible.by_delta - visible.by_neighbours)
                rows.append((estimate.variance, estimate.df, share))
        if not rows:
            return None
        variance, df, share = map(float, np.mean(rows, axis=0))
        return _scale_up(Estimate(0, variance, df), share)

    def _affordable_draws(self, fewest: int, most: int) -> int:
        """How many draws to make: `most` up to 50,000 units, and fewer above, as they vary less."""
        return min(most, max(fewest, most * 50_000 // self.network.pass_cost))

    def _detectable(self, spillover: Estimate | None) -> float | None:
        chebyshev = self.analysis.rule == "chebyshev"
        if spillover is None:
            return None
        return spillover.detectable(self._of_one_variant.alpha, POWER, chebyshev=chebyshev)


def describe_smallest_variant(design: Design, analysis: Analysis) -> str:
    """A sentence on whom a figure is about, in a design with several variants."""
    names = list(design.variant_shares)
    return (
        f"These figures are for {quoted(names[design.smallest_variant])} against the control, as "
        f"no variant is smaller. Each of the {len(names) - 1} comparisons is made at the level "
        f"{analysis.for_one_of(len(names) - 1).alpha:.3g}."
    )


def _is_past_the_best(powers: Sequence[Power]) -> bool:
    """Whether, under both tests, the last candidate is clearly worse than an earlier one."""

    def is_worse(sizes: list[float | None]) -> bool:
        known = [size for size in sizes if size]
        return bool(known) and (sizes[-1] or 0) > CLEARLY_WORSE * min(known)

    by_delta, by_both = [p.detectable for p in powers], [p.detectable_combined for p in powers]
    return is_worse(by_delta) and is_worse(by_both)


def recommend(candidates: Sequence[Power], design: Design, analysis: Analysis) -> Power:
    """The candidate that detects the smallest launch effect, or among near ties, spillover.

    A detectable spillover is first raised by its own standard error: with few clusters σ̂ is noisy,
    and the lowest figure would often be merely the luckiest. A test by cluster goes by the
    spillover alone, since its purpose is to lean on no fit.
    """
    if design.unit_arm > 0:
        limit = TIE * min(power.detectable_launch or math.inf for power in candidates)
        candidates = [p for p in candidates if (p.detectable_launch or math.inf) <= limit]

    def upper_estimate(power: Power) -> float:
        by_both = power.detectable_combined if analysis.test == "combined" else None
        launch = power.launch.detectable if power.launch else None
        relative_error = 1 / math.sqrt(2 * (power.clusters - power.strata))
        return (by_both or power.detectable or launch or math.inf) * (1 + relative_error)

    return min(candidates, key=upper_estimate)


def times_too_small(power: Power, test: Test) -> float:
    """How many times its units the design needs to detect the largest likely effect."""
    detectable, relative = power.detectable, power.relative
    if power.launch:
        detectable, relative = power.launch.detectable, power.launch.relative
    elif test == "combined" and power.detectable_combined:
        detectable, relative = power.detectable_combined, power.relative_combined
    if detectable is None:
        return math.inf
    return (relative / LARGEST_LIKELY if relative else detectable / LARGEST_LIKELY_IN_SD) ** 2


def is_underpowered(power: Power, test: Test) -> bool:
    """Whether the design could detect only an effect that is too large to expect."""
    return times_too_small(power, test) > 1


def _scale_up(estimate: Estimate, visible_share: float) -> Estimate | None:
    """The estimate of a whole spillover, from one of its visible share; None if that is near 0."""
    return estimate.times(1 / visible_share) if visible_share > MIN_CONTRAST else None


def _typical_noise(cluster: Ints, seed: int) -> Floats:
    """Independent normal outcomes whose cluster means have exactly their expected spread."""
    y = random_stream(seed, "planning").standard_normal(len(cluster))
    means, sizes = group_means(cluster, y - y.mean()), np.bincount(cluster)
    excess = 1 - ((len(sizes) - 1) / (sizes * means**2).sum()) ** 0.5
    return np.asarray(y - excess * means[cluster])

"""An experiment on its network: what is known of each unit, and its exposure in counterfactuals."""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from interference_pipeline.arrays import Bools, Floats, Ints, safe_divide
from interference_pipeline.choices import LaunchTo
from interference_pipeline.design.assignment import Assignment
from interference_pipeline.inference.global_effect.exposure import MAX_DRAWS, ExposureDraws
from interference_pipeline.inference.global_effect.exposure_classes import ExposureClasses
from interference_pipeline.inference.global_effect.sample import Sample, standardized
from interference_pipeline.inference.metric_values import MetricValues
from interference_pipeline.networks.base import Network
from interference_pipeline.networks.creators import Creators
from interference_pipeline.networks.features import FeatureSet, FitInputs, along

MAX_GROUPS = 256
"""Clusters are pooled into at most so many groups, so that a group's number fits in a byte."""
LARGE_STRATUM = 200


@dataclass(frozen=True)
class ExposureModel:
    """The part of the regression on exposure that all metrics share."""

    network: Network
    comparison: Assignment
    """The assignment of the units that have an outcome."""
    randomized: Assignment
    """Every known variant, in the strata and arms by which it was drawn."""
    seed: int
    table_units: Bools | None
    """A table's own units, if they are only part of the network."""
    launch_to: LaunchTo | None
    """Who could ever be treated, if the user has said."""
    most_draws: int = MAX_DRAWS

    @cached_property
    def averaged(self) -> Bools:
        """The units that an effect is the mean over: all but those whose outcome is missing."""
        averaged = self.comparison.taking_part | ~self.randomized.taking_part
        return averaged if self.table_units is None else averaged & self.table_units

    @property
    def enrolled(self) -> Bools:
        """The units that have a variant, whether or not it is one of the two that are compared."""
        others = self.randomized.others
        return self.randomized.taking_part | (others is not None and others > 0)

    @property
    def launched(self) -> Bools | None:
        """The units that a launch would treat; None for everyone."""
        return self.table_units if self.launch_to == "table" else None

    @cached_property
    def redrawn(self) -> ExposureDraws:
        return ExposureDraws.redrawn(self.network, self.randomized, self.seed, self.most_draws)

    @cached_property
    def classes(self) -> ExposureClasses:
        """The averaged units, pooled by their exposure if everyone is treated."""
        return ExposureClasses.of(ExposureDraws.at_launch(self.network), self.averaged)

    @cached_property
    def creators(self) -> list[Creators]:
        return self.network.creators(self.averaged)

    def sample(self, values: Floats, during: MetricValues, before: MetricValues | None) -> Sample:
        """The regression's rows for one metric. `values` are its values `during`, linearized."""
        has_outcome = self.comparison.taking_part
        baselines = [] if before is None else [before.pooled(), before.per]
        has_strata = len(self.comparison.stratum_weights) > 1
        z_scores = partial(standardized, self.network.units, has_outcome)
        inputs = FitInputs(
            measured=has_outcome,
            averaged=self.averaged,
            variant=self.comparison.variant[has_outcome],
            values=values,
            magnitude=during.magnitude,
            magnitude_before=None if before is None else before.magnitude,
            design=self._design_covariates,
            cluster=self.comparison.cluster,
            baselines=[z_scores(b).astype(np.float32) for b in baselines if b is not None],
            stratum_means=self._stratum_means(z_scores(values)) if has_strata else None,
        )
        units, features = np.flatnonzero(has_outcome), self._features
        regressors = self.network.regressors(inputs)
        sample = Sample(units, self._group, self.redrawn, features, *regressors, self.creators)
        scale = sample.covariates[next(iter(features.spillover.values())).covariate]
        others = [share * scale for share in self._other_shares]
        return replace(sample, controls=[*others, *sample.controls], other_variants=len(others))

    @cached_property
    def _features(self) -> FeatureSet:
        features = self.network.features
        return features if self.randomized.others is None else features.with_other_variants()

    @cached_property
    def _other_shares(self) -> list[Floats]:
        """For each variant that is not compared, its share of each unit's neighbours."""
        if (others := self.randomized.others) is None:
            return []
        codes = np.flatnonzero(np.bincount(others)[1:]) + 1
        return [self.network.neighbour_mean(others == code).astype(np.float32) for code in codes]

    def _centred(self, values: Floats, among: Bools) -> Floats:
        """The values less their mean over the measured units in `among`. The others get 0."""
        among = among & self.comparison.taking_part
        return np.where(among, values - safe_divide(values[among].sum(), among.sum()), 0)

    def _stratum_means(self, y: Floats) -> Floats:
        """Each unit's stratum mean; 0 in a small stratum, whose mean would absorb its spillover."""
        stratum, taking_part = self.comparison.stratum_of_unit, self.comparison.taking_part
        units = np.bincount(stratum, taking_part)
        means = safe_divide(np.bincount(stratum, y), units)
        return np.where(units >= LARGE_STRATUM, means, 0)[stratum]

    @cached_property
    def _group(self) -> Ints:
        """Each unit's group: its cluster, or several clusters together if there are very many."""
        clusters = self.comparison.participants.cluster
        group = np.zeros(self.network.units, np.uint8)
        group[self.comparison.taking_part] = clusters % MAX_GROUPS
        return group

    @cached_property
    def _design_covariates(self) -> dict[str, Floats]:
        network, assignment = self.network, self.comparison
        in_lead_arm = assignment.arm_of_unit == assignment.lead_arm
        sizes = assignment.cell_sizes[:, assignment.lead_arm]
        weight = assignment.stratum_weights * safe_divide(sizes.sum(axis=1), sizes.prod(axis=1))
        lead_arm = np.zeros(network.units)
        lead_arm[in_lead_arm] = weight[assignment.stratum_of_unit[in_lead_arm]] * in_lead_arm.sum()
        propensity = self.randomized.propensity
        spread = propensity * (1 - propensity)
        precision = safe_divide(1.0, spread)
        covariates = {
            "one": np.ones(network.units),
            # 1/(p(1 − p)) for a unit's chance p of treatment. 0 if all have one chance.
            "inverse variance": safe_divide(self._centred(precision, spread > 0), precision.mean()),
            # A unit's weight in the plain difference.
            "lead arm": lead_arm,
        }
        if self.randomized.others is not None:
            # Other variants count at the usual chance. At 0 this covariate would stand for their
            # share, and an effect that comes from their presence would be carried into a launch.
            usual = propensity[self.randomized.taking_part].mean()
            propensity = np.where(self.randomized.others > 0, usual, propensity)
        for direction, ties in ((None, network), *network.directions.items()):
            by_ties = {
                # The share of a unit's neighbours that are in its own cluster.
                "share inside": ties.share_inside(assignment.cluster),
                # A unit's neighbours' mean chance of treatment.
                "expected share": ties.neighbour_mean(propensity),
            }
            for name, values in by_ties.items():
                covariates[along(name, direction)] = self._centred(values, ties.degree > 0)
        return {name: covariate.astype(np.float32) for name, covariate in covariates.items()}

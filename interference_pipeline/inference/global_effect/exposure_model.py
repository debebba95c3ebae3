"""An experiment on its network: what is known of each unit, and its exposure in counterfactuals."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from interference_pipeline.arrays import Bools, Floats, Ints, dot, safe_divide
from interference_pipeline.choices import LaunchTo
from interference_pipeline.design.assignment import Assignment
from interference_pipeline.inference.global_effect.exposure import ExposureDraws, map_chunks
from interference_pipeline.inference.global_effect.sample import Sample
from interference_pipeline.inference.outcomes import MetricValues
from interference_pipeline.networks.base import Network
from interference_pipeline.networks.features import FitInputs, NetworkExposure

MAX_GROUPS = 256
"""Clusters are pooled into at most so many groups, so that a group's number fits in a byte."""
LARGE_STRATUM = 200


@dataclass(frozen=True)
class ExposureModel:
    """The part of the regression on exposure that all metrics share."""

    network: Network
    measured: Assignment
    """The assignment of the units that have an outcome."""
    randomized: Assignment
    """Every known variant, in the strata and arms by which it was drawn."""
    seed: int
    table_units: Bools | None
    """See `ExperimentData`, for this and for `launch_to`."""
    launch_to: LaunchTo | None

    @cached_property
    def averaged(self) -> Bools:
        """The units that an effect is the mean over: all but those whose outcome is missing."""
        averaged = self.measured.taking_part | ~self.randomized.taking_part
        return averaged if self.table_units is None else averaged & self.table_units

    @cached_property
    def redrawn(self) -> ExposureDraws:
        return ExposureDraws.redrawn(self.network, self.randomized, self.seed)

    def sample(self, values: Floats, during: MetricValues, before: MetricValues | None) -> Sample:
        """The regression's rows for one metric. `values` are its values `during`, linearized."""
        measured = self.measured.taking_part
        baselines = [] if before is None else [before.pooled(), before.per]
        has_strata = len(self.measured.stratum_weights) > 1
        inputs = FitInputs(
            measured=measured,
            averaged=self.averaged,
            variant=self.measured.variant[measured],
            values=values,
            magnitude=_magnitude(during),
            magnitude_before=None if before is None else _magnitude(before),
            design=self._design_covariates,
            baselines=[self.standardized(b).astype(np.float32) for b in baselines if b is not None],
            stratum_means=self._stratum_means(self.standardized(values)) if has_strata else None,
        )
        units, features = np.flatnonzero(measured), self.network.features
        return Sample(units, self._group, self.redrawn, features, *self.network.regressors(inputs))

    def standardized(self, values: Floats) -> Floats:
        """The measured units' values as z-scores, for all units. The others stand at the
        mean, 0.
        """
        everyone = np.zeros(self.network.units)
        if np.ptp(values):
            everyone[self.measured.taking_part] = (values - values.mean()) / values.std()
        return everyone

    def _centred(self, values: Floats, known: Bools) -> Floats:
        """The values less their mean over the measured units that are `known`. The others get 0."""
        known = known & self.measured.taking_part
        return np.where(known, values - safe_divide(values[known].sum(), known.sum()), 0)

    def _stratum_means(self, y: Floats) -> Floats:
        """Only large strata get their mean, since a small one's would absorb its own spillover."""
        stratum, part = self.measured.stratum_of_unit, self.measured.taking_part
        units = np.bincount(stratum, part)
        means = safe_divide(np.bincount(stratum, y), units)
        return np.where(units >= LARGE_STRATUM, means, 0)[stratum]

    @cached_property
    def _group(self) -> Ints:
        clusters = self.measured.participants.cluster
        group = np.zeros(self.network.units, np.uint8)
        group[self.measured.taking_part] = clusters % MAX_GROUPS
        return group

    @cached_property
    def _design_covariates(self) -> dict[str, Floats]:
        network, assignment = self.network, self.measured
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
            # The share of its neighbours that are in its own cluster.
            "share inside": self._centred(
                network.share_inside(assignment.cluster), network.degree > 0
            ),
            # 1/(p(1 − p)) for its chance p of treatment. 0 if all have one chance.
            "inverse variance": safe_divide(self._centred(precision, spread > 0), precision.mean()),
            # Its neighbours' mean chance of treatment.
            "expected share": self._centred(network.neighbour_mean(propensity), network.degree > 0),
            # Its weight in the lead arm's effect.
            "lead arm": lead_arm,
        }
        return {name: covariate.astype(np.float32) for name, covariate in covariates.items()}


def _magnitude(values: MetricValues) -> Floats:
    return values.value if values.per is None else values.per


class Counterfactuals:
    """Gives each modelled feature's mean under an assignment. All are 0 if nobody is treated."""

    def __init__(self, model: ExposureModel, sample: Sample) -> None:
        self.model, self.sample = model, sample
        self._features = list(sample.features.modelled.values())
        # A form depends on a unit only through its degree, so covariates are summed by degree.
        degree = model.network.degree[model.averaged]
        units = np.bincount(degree)
        self.degrees = np.flatnonzero(units)
        self.units = units[self.degrees]
        self._totals = {
            name: np.bincount(degree, covariate[model.averaged])[self.degrees].astype(float)
            for name, covariate in sample.covariates.items()
        }

    def uniform(self, own: float, share: float, among: Bools | None = None) -> Floats:
        """The means if all units have this variant and treated share. `among` selects degrees."""
        kept = np.ones(len(self.degrees), bool) if among is None else among
        reached = np.where(self.degrees > 0, share, 0.0)
        exposure = NetworkExposure(
            np.full(len(reached), own), reached, reached, reached, self.degrees
        )
        sums = [
            dot(form(exposure)[kept], self._totals[covariate][kept])
            for form, covariate in self._features
        ]
        return safe_divide(np.array(sums), self.units[kept].sum())

    @cached_property
    def everyone(self) -> Floats:
        return self.uniform(1, 1)

    def only(self, treated: Bools) -> Floats:
        """The means if exactly these units are treated."""
        exposures = ExposureDraws.under(self.model.network, treated[:, None])
        return self._means(exposures, np.flatnonzero(self.model.averaged))

    @cached_property
    def as_run(self) -> Floats:
        """The means in the real experiment, over the measured units."""
        return self._means(self.sample.redrawn, self.sample.units)

    @property
    def sizes(self) -> Floats:
        """How large each feature gets. The baseline is standardized, so its mean would not say."""
        return np.where(
            [covariate == "baseline" for _, covariate in self._features], 1, self.everyone
        )

    def _means(self, exposures: ExposureDraws, units: Ints) -> Floats:
        def add_up(pieces: list[Ints]) -> Floats:
            features = (self.sample.modelled(exposures, piece) for piece in pieces)
            return np.array([values.sum(axis=1, dtype=float) for values in features])

        sums = np.concatenate(map_chunks(add_up, units, exposures.draws))
        return np.asarray(sums.sum(axis=0) / len(units))

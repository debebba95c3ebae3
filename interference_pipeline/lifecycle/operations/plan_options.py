"""The designs that a plan compares: each way of clustering, at each split between the arms."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from interference_pipeline.arrays import Array, Ints
from interference_pipeline.design.feasibility import count_strata, fewest_clusters
from interference_pipeline.errors import DesignError
from interference_pipeline.lifecycle.operations.history import History
from interference_pipeline.lifecycle.run import resolved_design
from interference_pipeline.simulation.past import PastDesign, PastExperiment
from interference_pipeline.simulation.plan import Option
from interference_pipeline.simulation.trials import TIE, Trial, race
from interference_pipeline.spec import ClustersSource, Design, Experiment

SPLITS = (0.25, 0.5, 0.75)
MAX_ATTRIBUTES = 2
"""So many attributes are tried as clusters: those that keep the most neighbours together."""
UNITS_PER_CATEGORY = 5
"""An attribute with fewer units than this for each of its values is not tried."""


class Clustering(NamedTuple):
    """One way of clustering: the file's design with that way, and the clusters that it gives."""

    design: Design
    cluster: Ints
    source: str | None = None
    """See `Option.clusters_from`."""
    is_current: bool = False


@dataclass(frozen=True)
class Contender:
    """One design in the race."""

    clustering: Clustering
    trial: Trial

    @classmethod
    def of(cls, past: PastExperiment, way: Clustering, unit_arm: float) -> "Contender | None":
        """The clustering at this split; None if it has too few clusters for that."""
        thinning = {} if unit_arm else {"unit_sample": 1.0}
        design = way.design.model_copy(update={"unit_arm": unit_arm} | thinning)
        try:
            count_strata(int(way.cluster.max()) + 1, design)
        except DesignError:
            return None
        return cls(way, Trial(PastDesign(past, way.cluster, design)))

    @property
    def design(self) -> Design:
        return self.trial.tried.design

    @property
    def keeps_split(self) -> bool:
        return self.design.unit_arm == self.clustering.design.unit_arm

    @property
    def is_current(self) -> bool:
        return self.clustering.is_current and self.keeps_split

    def as_option(self) -> Option:
        cohesion = self.trial.tried.past.network.cohesion(self.clustering.cluster)
        return Option(
            clusters=len(cohesion.sizes),
            clusters_from=self.clustering.source,
            unit_arm=self.design.unit_arm,
            rho_c=cohesion.rho_c,
            launch=self.trial.launch,
            draws=len(self.trial.launches),
            is_current=self.is_current,
        )


def race_designs(
    history: History, past: PastExperiment, spec: Experiment, clusters: int
) -> list[Contender]:
    """Try the designs, and give them with the best first. `clusters` is the best number to compute.

    A file that asks for one arm keeps it. Among near ties, the one that changes least wins.
    """
    own_split = spec.design.unit_arm
    splits = [own_split] if spec.design.has_one_arm else sorted({*SPLITS, own_split})
    ways = list(_clusterings(history, spec, clusters))
    contenders = [c for way in ways for share in splits if (c := Contender.of(past, way, share))]
    race([contender.trial for contender in contenders], "Comparing designs")
    # A design that was dropped early may have been lucky in its few draws.
    most_draws = max(len(c.trial.launches) for c in contenders)
    finishers = [c for c in contenders if len(c.trial.launches) >= most_draws - 1]
    limit = TIE * min(c.trial.detectable for c in finishers)
    best = min(
        (c for c in finishers if c.trial.detectable <= limit),
        key=lambda c: (not c.clustering.is_current, not c.keeps_split, c.trial.detectable),
    )
    return sorted(contenders, key=lambda c: (c is not best, c.trial.detectable))


def _clusterings(history: History, spec: Experiment, clusters: int) -> Iterator[Clustering]:
    """The file's own clusters, the best number of computed ones, and those of attributes."""
    own = spec.design
    if own.clusters_file:
        yield Clustering(own, history.clusters(own), "clusters_file", is_current=True)
    current = None if own.clusters_file else clusters if own.clusters == "auto" else own.clusters
    for count in dict.fromkeys(filter(None, (current, clusters))):
        design = own.model_copy(update={"clusters": count, "clusters_file": None})
        method = resolved_design(spec.model_copy(update={"design": design})).method
        quick = design.model_copy(update={"method": method, "effort": "low"})
        yield Clustering(design, history.clusters(quick), is_current=count == current)
    # The paper's method needs clusters of equal size.
    if spec.attributes and spec.analysis.method != "paper":
        location = spec.attributes.model_dump(exclude_unset=True)
        in_use = own.clusters_file and (own.clusters_file.name, own.clusters_file.cluster)
        for name, cluster in _attribute_clusters(history, own):
            source = ClustersSource(**location, cluster=name, unlisted="pool")
            update = {"clusters": "auto", "method": None, "clusters_file": source}
            if in_use != (source.name, name):
                yield Clustering(own.model_copy(update=update), cluster, name)


def _attribute_clusters(history: History, design: Design) -> list[tuple[str, Ints]]:
    """The attributes whose values make the best clusters, with those clusters."""
    network, names, found = history.network, history.attribute_names, []
    for name, values in zip(names, history.attributes(names), strict=True):
        cluster = _categories(values)
        sizes = np.bincount(cluster)
        if fewest_clusters(design) <= len(sizes) <= network.units // UNITS_PER_CATEGORY:
            by_chance = float(((sizes / network.units) ** 2).sum())
            found.append((network.cohesion(cluster).rho_c - by_chance, name, cluster))
    found.sort(key=lambda entry: -entry[0])
    return [(name, cluster) for _, name, cluster in found[:MAX_ATTRIBUTES]]


def _categories(values: Array) -> Ints:
    """Each unit's value, numbered. Numbers count as codes only if they are whole."""
    is_coded = np.all(np.nan_to_num(values) % 1 == 0)
    codes = values if is_coded else np.zeros(len(values))
    return np.unique(codes, return_inverse=True)[1].astype(np.int32)

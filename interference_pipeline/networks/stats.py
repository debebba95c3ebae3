"""Descriptive statistics of a network, of a clustering of it, and of its drift over time."""

import datetime as dt
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal

from interference_pipeline.arrays import Array, Floats, Ints, safe_divide
from interference_pipeline.choices import OneWay
from interference_pipeline.record import Record, omitted_if


class Sides(Record):
    """The names of the two id columns of a market's log."""

    source: str
    """The column of the units that are randomized, such as listings."""
    via: str
    """The column of the other side, through which the units compete, such as buyers."""


class DirectedEnds(Record):
    """The names of the two id columns of a directed graph, and which way influence runs."""

    source: str
    """The column of the unit at which an edge starts."""
    target: str
    """The column of the unit to which an edge points."""
    direction: OneWay | Literal["estimate"]
    """The setting `graph.direction`."""


class DegreeStats(Record):
    """The units' numbers of edges in one direction."""

    median: float
    max: int
    units_without: int
    """The number of units that have no such edge."""


class DirectedStats(Record):
    """Descriptive statistics that only a directed graph has."""

    ends: DirectedEnds
    reciprocity: float
    """The share of the edges for which there is also an edge back."""
    in_degree: DegreeStats
    out_degree: DegreeStats


class MarketStats(Record):
    """Descriptive statistics that only a market has."""

    sides: Sides
    buyers: int
    """The number of distinct ids on the other side."""
    largest_basket: int
    """The largest number of units that one buyer has."""
    contested: float
    """The share of the volume that rivals could take: Σ c_ij over i ≠ j, against the whole."""
    largest_unit: float
    """The largest unit's share of the volume."""


class NetworkStats(Record):
    """Descriptive statistics of a network.

    In a market, an edge is a pair of a unit and a buyer, and a unit's degree is the number of
    buyers that it shares with other units. In a directed graph, an edge and its return count as
    two, a unit's degree counts its neighbours in either direction, and components and transitivity
    ignore direction.
    """

    units: int
    edges: int
    isolated_units: int
    mean_degree: float
    median_degree: float
    max_degree: int
    components: int
    largest_component: int
    transitivity: float | None
    transitivity_sample_share: float
    """The share of the units on which transitivity was measured."""
    weighted: bool
    market: MarketStats | None = omitted_if(None)
    directed: DirectedStats | None = omitted_if(None)


class InteractionCounts(Record):
    """The interactions of some days: a log's rows between two different people."""

    first_day: dt.date
    """The first of the days."""
    last_day: dt.date
    """The last of the days."""
    interactions: int
    """The number of interactions."""
    from_strangers: float
    """The share of the interactions that someone outside the graph started."""
    ties_since: dt.date | None = omitted_if(None)
    """For lasting ties, such as friendships: the day from which all ties are counted."""
    weight: float | None = None
    """The total weight of the interactions, if the graph is weighted."""
    only_eligible: bool = False
    """Whether interactions with ineligible people are left out, as they are of the graph."""


class Drift(InteractionCounts):
    """How well clusters hold in the interactions of days after those that they were made from."""

    kept: float
    """The share of the interactions that stayed within a cluster."""
    rho_c: float
    """The mean share of a unit's interactions in its own cluster, over the units with any."""
    rho_c_before: float
    """The same mean share, in the graph that was clustered."""
    foreseen: float | None = omitted_if(None)
    """In a market: the slope of units' exposure on these days on that in the earlier log."""
    of_given_clusters: bool = omitted_if(False)
    """Whether the clusters are the user's own, which may have been made from these days."""


class ClusterStats(Record):
    """Descriptive statistics of a clustering."""

    units: int
    edges: int
    clusters: int
    rho_c: float
    edges_within: float
    """The share of edges that lie inside clusters; in a market, of their weight."""
    modularity: float
    min_size: int
    max_size: int
    volume_range: tuple[float, float] | None = omitted_if(None)
    """In a market: the smallest and the largest cluster's volume, over the mean."""


@dataclass(frozen=True)
class Cohesion:
    """How well a clustering keeps neighbours together. Arrays have an entry per cluster."""

    sizes: Ints
    edges_inside: Array
    """In a market, this and `edges_leaving` are sums of the ties' weights."""
    edges_leaving: Array
    rho_c: float
    """ρ_C: the mean over units of the share of a unit's neighbours in its own cluster.

    In a market units count by their strength, which makes it the share of demand kept.
    """
    volumes: Floats | None = None

    def stats(self, edges: int) -> ClusterStats:
        shares = None if self.volumes is None else self.volumes / self.volumes.mean()
        ends = 2 * self.edges_inside + self.edges_leaving
        within = float(safe_divide(2 * self.edges_inside.sum(), ends.sum()))
        return ClusterStats(
            units=int(self.sizes.sum()),
            edges=edges,
            clusters=len(self.sizes),
            rho_c=self.rho_c,
            edges_within=within,
            modularity=within - float((safe_divide(ends, ends.sum()) ** 2).sum()),
            min_size=int(self.sizes.min()),
            max_size=int(self.sizes.max()),
            volume_range=None if shares is None else (shares.min(), shares.max()),
        )

    def columns(self) -> dict[str, Array]:
        """The per-cluster counts as the columns of the stored table `clusters`."""
        inside, leaving = self.edges_inside, self.edges_leaving
        if self.volumes is None:
            return {"units": self.sizes, "edges_inside": inside, "edges_leaving": leaving}
        # A tie inside counts for both of its units, so that both columns sum to the demand.
        demand = {"demand_inside": 2 * inside, "demand_leaving": leaving}
        return {"units": self.sizes, **demand, "volume": self.volumes}

    @classmethod
    def from_columns(cls, columns: Mapping[str, Array], rho_c: float) -> "Cohesion":
        """The inverse of `columns`."""
        if "volume" not in columns:
            return cls(columns["units"], columns["edges_inside"], columns["edges_leaving"], rho_c)
        inside, leaving = columns["demand_inside"] / 2, columns["demand_leaving"]
        return cls(columns["units"], inside, leaving, rho_c, columns["volume"])

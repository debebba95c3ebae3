"""The words in which the product speaks of a social graph. Other kinds of network override them."""

from typing import NamedTuple

from interference_pipeline.networks.stats import ClusterStats, Drift, NetworkStats

OWN_NOISE = (
    "A very large spillover adds noise of its own, by falling on the few who interact, and may go "
    "unseen even so."
)


class StatsTable(NamedTuple):
    """The report's table of a network's descriptive statistics."""

    title: str
    rows: dict[str, str]
    note: str


class Wording:
    """Every noun and sentence for users that depends on the kind of network."""

    neighbours = "neighbours"
    """What a unit is tied to, in the statistician's parts of the report."""
    friends = "friends"
    """What a unit is tied to, in the parts of the report that are for everyone."""
    unit = "user"
    """The noun for one unit, unless the activity's column of ids suggests another."""
    neighbours_are = "the units that it is tied to"
    degree_counts = "neighbours"
    """What a unit's degree is the number of."""
    neighbour_test = "neighbour test"
    rho_c_name, rho_c_format = "ρ_C", ".3f"
    cohesion = "Neighbours kept together"
    all_treated = "someone's metric moves when all their friends"
    """Completes the sentence "Spillover is how much … are treated"."""
    may_be_stale = "people may have moved on from this graph"
    fit_premise = "spillover runs along this graph's edges in the shapes that were fitted"
    other_test_limit = "the neighbour test sees only direct neighbours"
    too_few_ties = "Too few edges join units of the unit arm for the neighbour test."
    without_baseline = "Friends who resemble each other make them larger, and favour more clusters."
    """Follows a sentence on the spillovers that a design without a baseline can detect."""
    model_note = (
        "† Averages over the shapes of spillover that fit the data. It rests on the graph having "
        "the ties that matter, and on spillover going two steps at most."
    )
    extrapolated = (
        "Hardly any unit had no treated neighbour, or was treated along with nearly all of them. "
        "So the launch effect is extrapolated beyond the data, and cannot see what happens at "
        "that end. More units drawn by cluster, larger clusters or nearer half treated see more."
    )
    wrong_direction = ""
    """The warning for the doubt of that name, which only a stated direction can raise."""

    def detectable(self, metric: str, amount: str, *, weak_from_drift: bool) -> str:
        """What a design with both arms can detect, in plain words. `metric` is a noun phrase."""
        if weak_from_drift:
            return (
                f"Treating all of someone's {self.friends} would have to move {metric} by at least "
                f"{amount} for this experiment to detect it four times in five. {OWN_NOISE}"
            )
        return (
            f"If treating all of someone's {self.friends} moves {metric} by {amount} or more, this "
            "experiment should detect it four times in five. A smaller spillover may go unseen."
        )

    def describe_clusters(self, stats: ClusterStats) -> str:
        """The clusters' number, sizes and cohesion, in a sentence or two."""
        sizes = f"{stats.min_size:,}"
        if stats.max_size > stats.min_size:
            sizes += f" to {stats.max_size:,}"
        opening = f"{stats.units:,} units form {stats.clusters:,} clusters of {sizes}"
        return f"{opening}, {self._describe_cohesion(stats)}"

    def stats_table(self, network: NetworkStats, clusters: ClusterStats) -> StatsTable:
        transitivity, share = network.transitivity, network.transitivity_sample_share
        sample_note = f" (from {share:.0%} of the units)" if share < 1 else ""
        rows = {
            "Units": f"{network.units:,}",
            "Edges": f"{network.edges:,}",
            "Median degree": f"{network.median_degree:g}",
            "Largest degree": f"{network.max_degree:,}",
            "Components": f"{network.components:,}",
            "Isolated units": f"{network.isolated_units:,}",
            f"Transitivity{sample_note}": "–" if transitivity is None else f"{transitivity:.3f}",
            "ρ_C": f"{clusters.rho_c:.3f}",
            "Edges inside clusters": f"{clusters.edges_within:.1%}",
            "Modularity": f"{clusters.modularity:.3f}",
        }
        note = "ρ_C is the mean share of a unit's neighbours that are in its own cluster."
        return StatsTable("Graph", rows, note)

    def drift_rows(self, drift: Drift) -> dict[str, str]:
        """One column of the report's table of drift, by the rows' labels."""
        return {
            "Interactions": f"{drift.interactions:,}",
            "Kept within a cluster": f"{drift.kept:.1%}",
            "From people outside the graph": f"{drift.from_strangers:.1%}",
            "ρ_C in the graph": f"{drift.rho_c_before:.3f}",
            "ρ_C in these interactions": f"{drift.rho_c:.3f}",
        }

    def describe_drift(self, drift: Drift) -> str:
        rows = "ties, old and new" if drift.ties_since else "interactions"
        scope = " of those between eligible units" if drift.only_eligible else ""
        share_kept = f"{drift.kept:.0%}{scope}{', by weight,' if drift.weight else ''}"
        return (
            f"Of {drift.interactions:,} {rows}, {share_kept} stayed within a cluster, and "
            f"{drift.from_strangers:.0%} came from people who are not in the graph. For those in "
            f"it, ρ_C went from {drift.rho_c_before:.3f} to {drift.rho_c:.3f}."
        )

    def describe_held_out(self, drift: Drift, has_one_arm: bool) -> str:
        """How clusters were tried on the held-out days, and how well they held."""
        power_clause = "" if has_one_arm else ", and the power allows for that"
        trial = self._describe_trial(drift, has_one_arm, power_clause)
        if drift.of_given_clusters:
            trial = (
                f"Your clusters were tried on the days from {drift.first_day} to {drift.last_day}"
                f"{power_clause}. If they were made from those days too, they will hold less "
                "well than this."
            )
        return f"{trial} {self.describe_drift(drift)}"

    def _describe_trial(self, drift: Drift, has_one_arm: bool, power_clause: str) -> str:
        if has_one_arm:
            return (
                "Graphs drift, and the launch effect misses spillover along new ties. Clusters "
                f"made before {drift.first_day} were tried on the days from then to "
                f"{drift.last_day}."
            )
        return (
            f"Graphs drift, so the power is that of clusters made before {drift.first_day} and "
            f"tried on the days from then to {drift.last_day}."
        )

    def _describe_cohesion(self, stats: ClusterStats) -> str:
        return (
            f"with ρ_C = {stats.rho_c:.3f} and {stats.edges_within:.1%} of the {stats.edges:,} "
            "edges inside clusters."
        )

"""The words in which the product speaks of a market, using the names of the user's own columns."""

from interference_pipeline.errors import quoted
from interference_pipeline.networks.stats import ClusterStats, Drift, NetworkStats, Sides
from interference_pipeline.networks.wording import StatsTable, Wording


class MarketWording(Wording):
    """A market's nouns and sentences. See `Wording` for what each attribute and method is for."""

    neighbours = friends = "rivals"
    unit = "unit"
    neighbour_test = "exposure test"
    rho_c_name, rho_c_format = "Demand kept", ".1%"
    cohesion = "Demand kept in clusters"
    all_treated = "a unit's metric moves when all its rivals"
    may_be_stale = "the log may not show who competed during the experiment"
    fit_premise = "the log shows who competes, and they do so in the shapes that were fitted"
    other_test_limit = "the combined test sees only the rivals that the log shows"
    too_few_ties = "The units' exposure to treated rivals varies too little to be tested."
    without_baseline = (
        "Outcomes that grow with volume behave otherwise, so give `activity` to be sure."
    )
    model_note = (
        "† Averages over the shapes of competition that fit the data, with effects in proportion "
        "to volume. It misses competition that the log does not show, as when that is thin or "
        "stale, and what reaches all units alike."
    )
    extrapolated = (
        "The launch effect is extrapolated: nearly every unit faced a mix of treated and "
        "untreated rivals. Competition that sets in only near a full launch, as when stock or "
        "budgets run out, would go unseen."
    )

    def __init__(self, sides: Sides) -> None:
        self.degree_counts = f"distinct values of {quoted(sides.via)}"
        self.neighbours_are = f"the other units that share a value of {quoted(sides.via)} with it"

    def detectable(self, metric: str, amount: str, *, weak_from_drift: bool) -> str:
        return (
            f"A unit's rivals are {self.neighbours_are}. If treating all of them moves "
            f"{metric} by {amount} or more on average, this experiment should detect it four times "
            "in five. Less cannibalization than that may go unseen."
        )

    def stats_table(self, network: NetworkStats, clusters: ClusterStats) -> StatsTable:
        market, (smallest, largest) = network.market, clusters.volume_range or (1, 1)
        assert market
        rows = {
            f"Units (values of {quoted(market.sides.source)})": f"{network.units:,}",
            f"Values of {quoted(market.sides.via)}": f"{market.buyers:,}",
            "Pairs of the two": f"{network.edges:,}",
            "Most units that share one such value": f"{market.largest_basket:,}",
            "Units without rivals": f"{network.isolated_units:,}",
            "Components": f"{network.components:,}",
            "Largest unit's share of volume": f"{market.largest_unit:.2%}",
            "Volume that rivals contest": f"{market.contested:.1%}",
            "Demand kept in clusters": f"{clusters.rho_c:.1%}",
            "A cluster's volume, over the mean": f"{smallest:.2f} to {largest:.2f}",
        }
        note = (
            f"A unit's rivals are {self.neighbours_are}. Demand kept is the share of the weight "
            "between rivals that lies inside clusters."
        )
        return StatsTable("Market", rows, note)

    def drift_rows(self, drift: Drift) -> dict[str, str]:
        return {
            "Rows": f"{drift.interactions:,}",
            "On units outside the graph": f"{drift.from_strangers:.1%}",
            "Demand kept in the earlier log": f"{drift.rho_c_before:.1%}",
            "Demand kept in these rows": f"{drift.rho_c:.1%}",
            "Exposure foreseen": f"{max(0, drift.foreseen or 0):.0%}",
        }

    def describe_drift(self, drift: Drift) -> str:
        return (
            f"Of {drift.interactions:,} rows, {drift.from_strangers:.0%} were on units that are "
            f"not in the graph. The share of demand kept went from {drift.rho_c_before:.1%} to "
            f"{drift.rho_c:.1%}, and the earlier log foresaw {max(0, drift.foreseen or 0):.0%} of "
            "the units' exposure to their rivals."
        )

    def _describe_trial(self, drift: Drift, has_one_arm: bool, power_clause: str) -> str:
        return (
            f"Demand shifts, so clusters made before {drift.first_day} were tried on the days from "
            f"then to {drift.last_day}{power_clause}."
        )

    def _describe_cohesion(self, stats: ClusterStats) -> str:
        smallest, largest = stats.volume_range or (1, 1)
        return (
            f"whose volumes are within {max(1 - smallest, largest - 1):.1%} of the mean. They keep "
            f"{stats.rho_c:.1%} of the demand that rivals contest."
        )

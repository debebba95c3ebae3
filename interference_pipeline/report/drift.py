"""The words for how clusters hold on days after their graph's."""

from interference_pipeline.networks.drift import Drift

OWN_NOISE = (
    "A very large spillover adds noise of its own, by falling on the few who interact, and may go "
    "unseen even so."
)


def held_out_note(drift: Drift, of_one_arm: bool) -> str:
    if drift.of_given_clusters:
        return (
            f"Your clusters were tried on the days from {drift.first_day} to {drift.last_day}"
            f"{'' if of_one_arm else ', and the power allows for that'}. If they were made from "
            f"those days too, they will hold less well than this. {_figures(drift)}"
        )
    if drift.foreseen is not None:
        return (
            f"Demand shifts, so clusters made before {drift.first_day} were tried on the days from "
            f"then to {drift.last_day}{'' if of_one_arm else ', and the power allows for that'}. "
            f"{_figures(drift)}"
        )
    if of_one_arm:
        return (
            f"Graphs drift, and the launch effect misses spillover along new ties. Clusters made "
            f"before {drift.first_day} were tried on the days from then to {drift.last_day}. "
            f"{_figures(drift)}"
        )
    return (
        f"Graphs drift, so the power is that of clusters made before {drift.first_day} and tried "
        f"on the days from then to {drift.last_day}. {_figures(drift)}"
    )


def experiment_note(drift: Drift) -> str:
    return f"The graph in the experiment, through {drift.last_day}. {_figures(drift)}"


def _figures(drift: Drift) -> str:
    if drift.foreseen is not None:
        return (
            f"Of {drift.interactions:,} rows, {drift.from_strangers:.0%} were on units that are "
            f"not in the graph. The share of demand kept went from {drift.rho_c_before:.1%} to "
            f"{drift.rho_c:.1%}, and the earlier log foresaw {max(0, drift.foreseen):.0%} of the "
            "units' exposure to their rivals."
        )
    rows = "ties, old and new" if drift.ties_since else "interactions"
    among = " of those between eligible units" if drift.only_eligible else ""
    kept = f"{drift.kept:.0%}{among}{', by weight,' if drift.weight else ''}"
    return (
        f"Of {drift.interactions:,} {rows}, {kept} stayed within a cluster, and "
        f"{drift.from_strangers:.0%} came from people who are not in the graph. For those in it, "
        f"ρ_C went from {drift.rho_c_before:.3f} to {drift.rho_c:.3f}."
    )

"""The words for a plan: of the number of clusters, and of the split between the arms."""

from interference_pipeline.networks.kinds import kind_of_source
from interference_pipeline.networks.wording import OWN_NOISE
from interference_pipeline.report.blocks import Summary, TextTable
from interference_pipeline.report.design_summary import detectable
from interference_pipeline.report.formatting import ABSENT, rounded
from interference_pipeline.simulation.launch_power import LaunchPower
from interference_pipeline.simulation.planning import Power, Split
from interference_pipeline.spec import Design, Experiment

TIE = 1.1
"""Splits tie if their detectable effects are within this factor of the smallest."""
STRATA_NOTE = (
    "The gain from strata is the share of the variance that they remove. The figures for few "
    "clusters are the least sure, and the recommendation allows for that."
)


def summarize_plan(
    name: str, spec: Experiment, candidates: list[Power], recommended: int, assumptions: list[str]
) -> Summary:
    """The candidate numbers of clusters side by side, and the recommended one."""
    design = spec.design
    rows = [_plan_row(power, spec, recommended) for power in candidates]
    drift = next(power.drift for power in candidates if power.clusters == recommended)
    legend = "Each test's column is the smallest spillover that it detects with 80% power."
    if design.has_one_arm:
        legend = "Launch is the smallest launch effect that is detected with 80% power."
    if design.unit_arm == 0:
        legend += (
            " Spillover is the same for the plain difference, if all of the effect is spillover. "
            "The recommendation goes by that, since it leans on no fit."
        )
    wording = kind_of_source(spec.graph).wording
    notes = [f"{wording.describe_held_out(drift, design.has_one_arm)} {OWN_NOISE}"] if drift else []
    return Summary(
        "neutral",
        f"Use {recommended:,} clusters for {name}.",
        f"{legend} {STRATA_NOTE}",
        f"Set `clusters` to this or to `auto`, and run `interference design {name}`. To compare "
        "values of `unit_arm`, add --splits.",
        tables=[TextTable(list(rows[0]), [list(row.values()) for row in rows])],
        notes=[*notes, *assumptions],
    )


def _plan_row(power: Power, spec: Experiment, recommended: int) -> dict[str, str]:
    """One candidate's row of the plan, as text by column."""
    row = {"Clusters": f"{power.clusters:,}{' ←' if power.clusters == recommended else ''}"}
    design, wording = spec.design, kind_of_source(spec.graph).wording
    label, style = wording.rho_c_name, wording.rho_c_format
    if power.drift:
        row[f"{label} → held out"] = f"{power.rho_c:{style}} → {power.drift.rho_c:{style}}"
    else:
        row[label] = f"{power.rho_c:{style}}"
    if design.has_one_arm:
        row["σ of the difference"] = rounded(power.std_error)
        row["Launch"] = _detectable_launch(power.launch)
        if design.unit_arm == 0:
            row["Spillover"] = detectable(power.detectable, power.relative)
    else:
        row["σ of Δ′"] = rounded(power.std_error)
        row["Δ′ test"] = detectable(power.detectable, power.relative)
        row["Combined test"] = detectable(power.detectable_combined, power.relative_combined)
    gain = f"{round(100 * power.strata_gain):+d}%".replace("-", "−")
    return row | {"Strata": f"{power.strata:,}", "Their gain": gain if power.strata > 1 else ABSENT}


def summarize_splits(
    name: str, design: Design, splits: list[Split], clusters: int, assumptions: list[str]
) -> Summary:
    """The candidate values of `unit_arm` side by side, and the most precise."""
    labels = {0.0: "all by cluster", 1.0: "all by unit"}
    rows = [
        [
            f"{split.unit_arm:g}{' (as set)' if split.unit_arm == design.unit_arm else ''}",
            labels.get(split.unit_arm, "both, with Δ′"),
            rounded(split.launch.std_error) if split.launch else ABSENT,
            _detectable_launch(split.launch),
        ]
        for split in splits
    ]
    sizes = {split.unit_arm: split.launch.detectable for split in splits if split.launch}
    headline = f"No split of {name}'s {clusters:,} clusters gives a launch effect."
    if sizes:
        limit = TIE * min(sizes.values())
        best = [f"{share:g}" for share, size in sizes.items() if size <= limit]
        headline = (
            f"With {clusters:,} clusters, a `unit_arm` of {' or '.join(best)} measures the launch "
            f"effect of {name} most closely."
        )
    return Summary(
        "neutral",
        headline,
        "Each split is drawn a few times, and analyzed on the baseline. Figures within a tenth of "
        "each other are a tie. They leave out the error of a shape that the fit misses, which "
        "grows with the unit arm.",
        "Only a design with both arms has Δ′, the test that assumes nothing about how interference "
        f"travels. Set `unit_arm`, and run `interference design {name}`.",
        tables=[TextTable(["unit_arm", "Draws", "Launch effect's σ", "Detectable"], rows)],
        notes=assumptions,
    )


def _detectable_launch(launch: LaunchPower | None) -> str:
    return detectable(launch.detectable, launch.relative) if launch else ABSENT

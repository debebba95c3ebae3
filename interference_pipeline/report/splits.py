"""The words for `plan --splits`, which compares the splits between the arms on stored clusters."""

from interference_pipeline.report.blocks import Summary, TextTable
from interference_pipeline.report.design_summary import detectable
from interference_pipeline.report.formatting import ABSENT, rounded
from interference_pipeline.simulation.launch_power import LaunchPower
from interference_pipeline.simulation.planning import Split
from interference_pipeline.spec import Design

TIE = 1.1
"""Splits tie if their detectable effects are within this factor of the smallest."""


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

"""The draw: who is in which arm, and who is treated."""

from interference_pipeline.design.assignment import CellSizes, assign
from interference_pipeline.design.contrast import Contrast, expected_contrast
from interference_pipeline.lifecycle import tables
from interference_pipeline.lifecycle.stage import Stage, Work
from interference_pipeline.lifecycle.stages import balanced_clusters, graph_snapshot, strata
from interference_pipeline.lifecycle.stages._settings import Shares
from interference_pipeline.record import Record


class Settings(Record):
    design: Shares
    seed: int


class Facts(CellSizes):
    contrast: Contrast


def _build(work: Work[Settings]) -> Facts:
    clusters = work.input(balanced_clusters.STAGE).version
    drawn = assign(
        tables.column(clusters, "cluster_id"),
        tables.column(work.input(strata.STAGE).version, "stratum"),
        work.settings.design.whole(),
        work.settings.seed,
    )
    work.draft.write("arm_assignments", tables.assignment_table(tables.unit_ids(clusters), drawn))
    graph = tables.graph_of(work.input(graph_snapshot.STAGE).version, work.engine)
    return Facts(**CellSizes.of(drawn).model_dump(), contrast=expected_contrast(graph, drawn))


STAGE = Stage(
    name="arm_assignments",
    description=(
        "A row per unit: its arm and variant. After launch this always gives back the pinned "
        "version."
    ),
    doing="Drawing the assignment",
    phase="design",
    revision=1,
    reads=[graph_snapshot.STAGE, balanced_clusters.STAGE, strata.STAGE],
    settings_model=Settings,
    facts_model=Facts,
    settings=lambda run: Settings(design=Shares.of(run.spec), seed=run.seed),
    build=_build,
    columns={
        "arm": "unit, cluster or outside.",
        "variant": "treatment or control; NULL outside the experiment.",
    },
)

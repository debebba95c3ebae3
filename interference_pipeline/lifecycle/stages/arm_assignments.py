"""The draw: who is in which arm, and who is treated."""

import numpy as np
import pyarrow as pa

from interference_pipeline.arrays import stream_seed
from interference_pipeline.design.assignment import CellSizes
from interference_pipeline.design.contrast import Contrast, expected_contrast
from interference_pipeline.design.randomizer import assign
from interference_pipeline.design.shared_clusters import assign_available
from interference_pipeline.lifecycle import tables
from interference_pipeline.lifecycle.run import RunContext
from interference_pipeline.lifecycle.stage import Stage, StageContext
from interference_pipeline.lifecycle.stages import balanced_clusters, graph_snapshot, strata
from interference_pipeline.lifecycle.stages._settings import Shares
from interference_pipeline.lifecycle.upstream import (
    SharedStage,
    assignments_to_respect,
    available_clusters,
)
from interference_pipeline.record import Record, omitted_if


class Settings(Record):
    design: Shares
    seed: int
    follows: str | None = omitted_if(None)
    apart_from: list[str] = omitted_if([])


class Facts(CellSizes):
    contrast: Contrast
    """With several variants, the contrast of the smallest."""
    phases: list[str] = omitted_if([])
    """In a ramp: the names of the earlier phases."""
    units_kept: int = omitted_if(0)
    """The number of units that were enrolled in those phases."""
    apart_from: list[str] = omitted_if([])
    """Every experiment whose clusters were left alone, whether the file names it or not."""


def _settings(run: RunContext) -> Settings:
    design, shares = run.spec.design, Shares.of(run.spec)
    return Settings(
        design=shares, seed=run.seed, follows=design.follows, apart_from=design.apart_from
    )


def _build(context: StageContext[Settings]) -> Facts:
    settings, clusters = context.settings, context.input(balanced_clusters.STAGE).version
    cluster, design = tables.column(clusters, "cluster_id"), settings.design.as_design()
    stratum = tables.column(context.input(strata.STAGE).version, "stratum")
    if context.upstream:
        # A copied experiment file has the same seed, and must not repeat the upstream draw.
        seed = stream_seed(settings.seed, *context.upstream)
        available = available_clusters(context.upstream, settings.follows)
        assignment = assign_available(available, cluster, stratum, design, seed)
    else:
        assignment = assign(cluster, stratum, design, settings.seed)
    rows = tables.assignment_table(tables.unit_ids(clusters), assignment)
    phases, units_kept = [], 0
    if settings.follows:
        previous = context.upstream[settings.follows]
        phases = [*STAGE.stored(previous).facts.phases, settings.follows]
        phase = tables.phases_of(previous)
        units_kept = int(np.count_nonzero(phase))
        phase = np.where(phase, phase, len(phases) + 1).astype(np.int32)
        rows = rows.append_column("phase", pa.array(phase, mask=~assignment.taking_part))
        assignment = tables.assignment_in(rows)
    context.draft.write("arm_assignments", rows)
    network = tables.network_of(context.input(graph_snapshot.STAGE).version, context.engine)
    return Facts(
        **CellSizes.of(assignment).model_dump(),
        contrast=expected_contrast(network, assignment.pair(design.smallest_variant)),
        phases=phases,
        units_kept=units_kept,
        apart_from=[name for name in context.upstream if name != settings.follows],
    )


STAGE: Stage[Settings, Facts] = SharedStage(
    name="arm_assignments",
    description=(
        "A row per unit: its arm and variant. After launch this always gives back the pinned "
        "version."
    ),
    progress_label="Drawing the assignment",
    group="design",
    revision=1,
    reads=[graph_snapshot.STAGE, balanced_clusters.STAGE, strata.STAGE],
    reads_upstream=assignments_to_respect,
    settings_model=Settings,
    facts_model=Facts,
    settings=_settings,
    build=_build,
    columns={
        "arm": "unit, cluster or outside.",
        "variant": "treatment, control or a name in `design.variants`; NULL for a unit outside.",
        "phase": "In a ramp: the phase that enrolled the unit, from 1.",
    },
)

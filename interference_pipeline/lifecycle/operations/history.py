"""An experiment moved back to the last days before its start, for the plan and the backtest.

A graph from a log is made again from the rows before those days. Otherwise it would foretell who is
active on them, and every figure would be too good.
"""

import tempfile
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import replace
from functools import cached_property
from pathlib import Path

import numpy as np

from interference_pipeline.arrays import Array, Ints, random_stream
from interference_pipeline.clustering.methods import find_clusters
from interference_pipeline.engines.choice import Engines
from interference_pipeline.inference.decision import Goal
from interference_pipeline.inference.metric_values import MetricValues
from interference_pipeline.inference.outcomes import Outcomes, attach_covariates
from interference_pipeline.inputs.interpret.unit_tables import read_clusters
from interference_pipeline.inputs.reader import Reader
from interference_pipeline.inputs.sql import spilling_to
from interference_pipeline.lifecycle import tables
from interference_pipeline.lifecycle.operations.past_activity import NoHistory, PastActivity
from interference_pipeline.lifecycle.run import RunContext, resolved_design
from interference_pipeline.lifecycle.runner import materialize
from interference_pipeline.lifecycle.stage import Facts, Settings, Stage, StageOutput
from interference_pipeline.lifecycle.stages import (
    balanced_clusters,
    baseline_activity,
    cluster_plan,
    graph_snapshot,
    unit_attributes,
)
from interference_pipeline.lifecycle.stages.interference_test import edited_direction
from interference_pipeline.simulation.past import PastExperiment
from interference_pipeline.spec import HISTORY, Design


@contextmanager
def open_history(run: RunContext, engines: Engines) -> Iterator["History"]:
    """The experiment's history. What it computes is kept in a temporary folder, then dropped."""
    # Spark's executors can read the home, but not this machine's temporary files.
    parent = run.home.path if run.spec.engine == "spark" else None
    with tempfile.TemporaryDirectory(prefix=".history-", dir=parent) as folder:
        present = replace(run, store=run.store.linked_copy(Path(folder)))
        reader = Reader(run.home.experiments, present.store.new_draft().folder)
        with spilling_to(reader.scratch), closing(reader):
            yield History(present, engines, reader)


class History:
    """The network and the metrics as they were on the last days before the start.

    Without such days, `problem` says why, and today's network has made-up noise for a metric.
    """

    def __init__(self, present: RunContext, engines: Engines, reader: Reader) -> None:
        self._present, self._engines, self._reader = present, engines, reader
        self._past, self.engine = present, engines[present.spec.engine]
        self.activity: PastActivity | None = None
        self.problem: str | None = None
        try:
            activity = PastActivity(present, self.engine, reader)
            if present.spec.graph.date:
                self._past = _moved_back(present, activity)
            self.snapshot = self._made(self._past, graph_snapshot.STAGE)
            self._ids = tables.unit_ids(self.snapshot.version)
            self._metrics, self.activity = activity.metrics(self._ids), activity
        except NoHistory as reason:
            self.problem, self._past = str(reason), present
            self.snapshot = self._made(present, graph_snapshot.STAGE)
            self._ids = tables.unit_ids(self.snapshot.version)
            noise = random_stream(present.seed, "planning").standard_normal(len(self._ids))
            self._metrics = {"outcome": Outcomes(MetricValues(noise), has_natural_zero=False)}
        direction = edited_direction(self._past)
        self.network = tables.network_of(self.snapshot.version, self.engine, direction=direction)

    def experiment(
        self, trigger_rate: float | None = None, covariates: Sequence[str] | None = None
    ) -> PastExperiment:
        """The experiment on those days, with the file's covariates unless others are given."""
        spec = self._present.spec
        names = spec.analysis.covariates if covariates is None else covariates
        attributes = self.attributes([name for name in names if name != HISTORY])
        windows = self._earlier_windows if HISTORY in names else {}
        metrics = attach_covariates(self._metrics, names, windows, attributes)
        goals = {n: Goal(better=m.better, guardrail=m.guardrail) for n, m in spec.metrics.items()}
        seed = self._present.seed
        return PastExperiment(self.network, metrics, spec.analysis, seed, goals, trigger_rate)

    def primary_by_length(self, lengths: Sequence[int]) -> dict[int, Outcomes]:
        """The primary metric in the last so many days, for each length that the history has."""
        return self.activity.primary_by_length(self._ids, lengths) if self.activity else {}

    @property
    def attribute_names(self) -> list[str]:
        return self._attributes.facts.attributes if self._present.spec.attributes else []

    def attributes(self, names: list[str]) -> list[Array]:
        """These attributes' values for the network's units."""
        found = unit_attributes.stored_attributes(self._attributes, names) if names else {}
        return [attribute.values for attribute in found.values()]

    def clusters_as_designed(self) -> Ints:
        """The design's own clusters; or, on a graph from a log, as many made in the same way."""
        present, design = self._present, resolved_design(self._present.spec)
        if cluster_plan.STAGE.is_needed(present.spec):
            self._made(present, graph_snapshot.STAGE)
            self._made(present, baseline_activity.STAGE)
            count = self._made(present, cluster_plan.STAGE).facts.recommended
            design = design.model_copy(update={"clusters": count})
        if self._past is not present:
            return self.clusters(design)
        return tables.column(self._made(present, balanced_clusters.STAGE).version, "cluster_id")

    def clusters(self, design: Design) -> Ints:
        """The network's clusters, made as this design says."""
        if source := design.clusters_file:
            # The file need not list the units that have since left the graph.
            source = source.model_copy(update={"unlisted": "pool"})
            return read_clusters(self._reader, source, self._ids)[0].astype(np.int32)
        assert design.clusters != "auto"
        return find_clusters(self.network, design.clusters, design, self._present.seed)[0]

    @cached_property
    def _attributes(self) -> StageOutput[unit_attributes.Settings, unit_attributes.Facts]:
        return self._made(self._past, unit_attributes.STAGE)

    @cached_property
    def _earlier_windows(self) -> dict[str, list[MetricValues]]:
        return self.activity.earlier_windows(self._ids) if self.activity else {}

    def _made(self, run: RunContext, stage: Stage[Settings, Facts]) -> StageOutput[Settings, Facts]:
        return stage.stored(materialize(run, stage, self._engines).version)


def _moved_back(present: RunContext, activity: PastActivity) -> RunContext:
    """The experiment as a draft that runs on the past days, with an empty store."""
    dates = {"start": activity.window.first, "end": activity.window.last, "as_of": None}
    store = replace(present.store, folder=present.store.new_draft().folder / present.name)
    (store.folder / "scratch").mkdir(parents=True)
    return replace(present, spec=present.spec.model_copy(update=dates), store=store, launch=None)

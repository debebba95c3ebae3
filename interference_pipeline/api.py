"""The Python API: tables in, results out. A table is a path, a pandas frame or an Arrow table."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import pyarrow as pa

from interference_pipeline.choices import (
    Adjustment,
    Blank,
    ClusteringMethod,
    Effort,
    LaunchTo,
    Method,
    Randomization,
    Test,
)
from interference_pipeline.clustering.folding import sampling_note
from interference_pipeline.clustering.methods import find_clusters
from interference_pipeline.clustering.volumes import uneven_volumes
from interference_pipeline.design import assignment
from interference_pipeline.design.feasibility import count_strata
from interference_pipeline.design.strata import balanced_kmeans, cluster_covariates
from interference_pipeline.errors import InputError
from interference_pipeline.graph.cohesion import Cohesion, measure_cohesion
from interference_pipeline.graph.market import Market
from interference_pipeline.inference import result
from interference_pipeline.inference.look import Look
from interference_pipeline.inference.outcomes import Observed, Values
from interference_pipeline.inputs.interpret.edges import NamedGraph, read_graph
from interference_pipeline.inputs.interpret.experiment_table import (
    ExperimentColumns,
    read_experiment_table,
)
from interference_pipeline.inputs.interpret.unit_tables import read_strata, read_unit_values
from interference_pipeline.inputs.reader import Reader, temporary_reader
from interference_pipeline.lifecycle.operations.finished import analyze_finished
from interference_pipeline.lifecycle.tables import assignment_table
from interference_pipeline.report.blocks import Summary
from interference_pipeline.report.design_summary import describe_clusters
from interference_pipeline.report.render import html_fragment, plain_text
from interference_pipeline.report.summary import summarize, summarize_look
from interference_pipeline.spec import (
    Analysis,
    Design,
    GraphSource,
    Metric,
    Settings,
    Source,
    validated,
)
from interference_pipeline.warehouse.home import Home
from interference_pipeline.warehouse.versions import Version

Data = str | os.PathLike[str] | Mapping[str, Any] | Any
"""A path, a table or a graph; or a mapping with that under `path`, and the reader's settings."""
Kind = TypeVar("Kind", bound=Source)


class _TableOptions(Settings):
    launch_to: LaunchTo | None = None
    blank: Blank


class _Displayed:
    def _summary(self) -> Summary:
        raise NotImplementedError

    def __str__(self) -> str:
        return plain_text(self._summary())

    __repr__ = __str__

    def _repr_html_(self) -> str:
        return html_fragment(self._summary())


class Result(_Displayed, result.Result):
    """The test of one metric. It prints as its verdict; `model_dump()` gives every field."""

    metric: str
    notes: list[str] = []
    """How the tables were read."""

    def _summary(self) -> Summary:
        return summarize(self, self.metric)


class ExperimentResult(_Displayed, Look):
    """One analysis of a launched experiment: `status`, and a result for each of its `metrics`."""

    def _summary(self) -> Summary:
        return summarize_look(self)


@dataclass(frozen=True, repr=False)
class Clustering:
    table: pd.DataFrame
    """unit_id and cluster_id."""
    units: int
    edges: int
    clusters: int
    rho_c: float
    """The mean over units of the share of a unit's neighbours in its own cluster.

    In a market, this and `edges_within` are the share of demand that the clusters keep.
    """
    edges_within: float
    """The share of edges that lie inside clusters."""
    modularity: float
    min_size: int
    max_size: int
    notes: list[str]
    """How the graph was read and clustered."""
    _cohesion: Cohesion
    warnings: Sequence[str] = ()
    """What may have been misread."""
    volume_range: tuple[float, float] | None = None
    """In a market: the least and the most volume in a cluster, over the mean."""

    def __repr__(self) -> str:
        warnings = (f"Warning: {warning}" for warning in self.warnings)
        return "\n".join([describe_clusters(self._cohesion.figures(self.edges)), *warnings])


def analyze(
    frame: Data,
    outcome: str = "outcome",
    baseline: str | None = None,
    method: Method = "robust",
    *,
    graph: Data | None = None,
    adjust: Adjustment = "regression",
    per: str | None = None,
    baseline_per: str | None = None,
    cap: float | None = None,
    alpha: float = 0.05,
    test: Test = "delta",
    seed: int = 0,
    stratum: str | None = None,
    treatment: str | int | None = None,
    control: str | int | None = None,
    tolerance: float | None = None,
    launch_to: LaunchTo | None = None,
    blank: Blank = "error",
    floor: float | None = None,
) -> Result:
    """Test a finished experiment for interference.

    The table has a row per unit: unit_id, cluster_id, stratum (optional), arm (unit, cluster or
    outside), variant (treatment or control) and the outcome. Given the `graph`, the result has the
    spillover and the neighbour test too, and an ordinary A/B test needs only unit_id and variant.
    A test by cluster needs cluster_id too and no arm; its launch effect needs the graph.
    `per` and `baseline_per` name a ratio's denominators. `cap` and `floor` are the quantiles to
    winsorize at, such as 0.99 and 0.01.

    `stratum` names the column of groups that were drawn apart, and `treatment` and `control` are
    the table's own labels for the two variants to compare. `tolerance` is the ordinary test's error
    that would matter, over the control mean. If the table is only part of the graph, `launch_to`
    says who could ever be treated. With blank="unmeasured", a unit without an outcome is not
    analyzed, but its variant still reaches its neighbours.
    """
    adjust = "none" if adjust == "regression" and not baseline else adjust
    settings = validated(
        Analysis,
        {"method": method, "adjust": adjust, "alpha": alpha, "test": test, "tolerance": tolerance},
    )
    validated(Metric, {"column": outcome, "cap": cap, "floor": floor})
    if baseline == outcome or (baseline_per and not baseline):
        raise InputError(
            "`baseline` must name the outcome's value before the experiment. Name that column."
        )
    if test == "combined" and graph is None:
        raise InputError("The combined test needs the graph. Give it, or use the delta test.")
    validated(_TableOptions, {"launch_to": launch_to, "blank": blank})
    columns = ExperimentColumns(
        outcomes=[name for name in (outcome, per) if name],
        baselines=[name for name in (baseline, baseline_per) if name],
        stratum=stratum,
        treatment=None if treatment is None else str(treatment),
        control=None if control is None else str(control),
        blank=blank,
    )
    with temporary_reader() as reader:
        source, in_memory = _source(Source, frame, "the table")
        table = reader.open(source, ["unit_id", "variant", outcome], in_memory=in_memory)
        finished, network = (
            read_experiment_table(table, columns, with_graph=graph is not None),
            None,
        )
        if graph is not None:
            finished, network = finished.align_with_graph(_graph(reader, graph))
    values = finished.values
    before = Values(values[baseline], values.get(baseline_per or "")) if baseline else None
    metric = Observed(Values(values[outcome], values.get(per or "")), before, cap, floor)
    found, notes = analyze_finished(finished, network, metric, settings, launch_to, seed)
    return Result(**dict(found), metric=outcome, notes=notes)


def cluster(
    graph: Data,
    clusters: int,
    *,
    method: ClusteringMethod = "best",
    effort: Effort = "normal",
    leniency: float = 0.01,
    seed: int = 0,
) -> Clustering:
    """Cut a graph (an edge list, a graph file or an igraph graph) into equal clusters.

    For a two-sided log, give {"path": log, "source": "listing_id", "via": "buyer_id"}. Its
    clusters hold about equal volume too.
    """
    design = validated(
        Design, {"clusters": clusters, "method": method, "effort": effort, "leniency": leniency}
    )
    if design.clusters == "auto":
        raise InputError(
            "clusters: give a number. `interference plan` recommends one for an experiment."
        )
    with temporary_reader() as reader:
        named = _graph(reader, graph)
    labels, notes = find_clusters(named.graph, design.clusters, design, seed)
    cohesion = measure_cohesion(named.graph, labels)
    table = pd.DataFrame({"unit_id": named.ids.to_pandas(), "cluster_id": labels})
    figures, warnings = cohesion.figures(named.graph.edges).model_dump(), named.warnings
    if isinstance(named.graph, Market):
        notes += sampling_note(named.graph)
        warnings += uneven_volumes(named.graph.volume, labels)
    return Clustering(
        table, **figures, notes=named.notes + notes, warnings=warnings, _cohesion=cohesion
    )


def stratify(
    clustering: Clustering,
    strata: int | None = None,
    *,
    baseline: Data | None = None,
    seed: int = 0,
) -> pd.DataFrame:
    """unit_id, cluster_id and stratum, grouping clusters that are alike in their edges.

    `baseline` has unit_id and numeric columns to be alike in too; a unit with no row counts 0.
    """
    if not isinstance(clustering, Clustering):
        raise InputError("Strata need each cluster's edges. Pass the result of `cluster`.")
    number = count_strata(clustering.clusters, validated(Design, {"strata": strata}))
    labels, baselines = clustering.table["cluster_id"].to_numpy(), []
    if baseline is not None:
        with temporary_reader() as reader:
            source, in_memory = _source(Source, baseline, "the baseline")
            baselines = read_unit_values(
                reader.open(source, ["unit_id"], in_memory=in_memory),
                pa.array(clustering.table["unit_id"]),
            )
    stratum = balanced_kmeans(
        cluster_covariates(clustering._cohesion, labels, baselines), number, seed
    )
    return clustering.table.assign(stratum=stratum[labels])


def assign(
    units: Data,
    *,
    seed: int,
    sample: float = 1.0,
    unit_arm: float = 0.5,
    unit_sample: float = 1.0,
    treated: float = 0.5,
    randomization: Randomization = "complete",
) -> pd.DataFrame:
    """Add arm and variant to a table of unit_id, cluster_id and, optionally, stratum.

    The shares are those under `design` in an experiment file. Rows come back sorted by id.
    """
    shares = {
        "sample": sample,
        "unit_arm": unit_arm,
        "unit_sample": unit_sample,
        "treated": treated,
    }
    design = validated(Design, shares | {"randomization": randomization})
    with temporary_reader() as reader:
        source, in_memory = _source(Source, units, "the table")
        grouped = read_strata(reader.open(source, ["unit_id", "cluster_id"], in_memory=in_memory))
    count_strata(int(np.bincount(grouped.stratum).min()), design.model_copy(update={"strata": 1}))
    drawn = assignment_table(
        grouped.ids, assignment.assign(grouped.cluster, grouped.stratum, design, seed)
    )
    return grouped.labels.to_pandas().join(drawn.select(["arm", "variant"]).to_pandas())


def read_asset(
    name: str,
    asset: str,
    version: str | None = None,
    *,
    table: str | None = None,
    home: str | os.PathLike[str] | None = None,
) -> pd.DataFrame:
    """An experiment's stored asset: the current version, or the one whose hash starts so."""
    return _stored(home, name, asset, version).read(table).to_pandas()


def read_result(
    name: str, version: str | None = None, *, home: str | os.PathLike[str] | None = None
) -> ExperimentResult:
    """An experiment's latest analysis, or an earlier one."""
    return ExperimentResult(**_stored(home, name, "interference_test", version).facts)


def _stored(
    path: str | os.PathLike[str] | None, name: str, asset: str, version: str | None
) -> Version:
    home = Home.at(path)
    home.require(name)
    return home.store(name).resolve(asset, version)


def _graph(reader: Reader, graph: Data) -> NamedGraph:
    return read_graph(reader, *_source(GraphSource, graph, "the graph"))


def _source(kind: type[Kind], data: Data, name: str) -> tuple[Kind, object]:
    """The reader's settings, and the table itself if it is in memory."""
    settings = dict(data) if isinstance(data, Mapping) else {"path": data}
    in_memory = settings.get("path")
    if isinstance(in_memory, str | os.PathLike):
        return validated(kind, settings | {"path": os.fspath(in_memory)}), None
    if in_memory is None and "connection_env" in settings:
        return validated(kind, settings), None
    if in_memory is None:
        raise InputError(f"{name}: give a path or a table, alone or under the key `path`.")
    return validated(kind, settings | {"path": name}), in_memory

"""The Python API: tables in, results out.

A table is a path, a pandas frame or an Arrow table, and a graph may also be an igraph graph. To
give settings for the reader, pass a mapping such as `{"path": "edges.csv", "delimiter": "tab"}`,
with the keys that an experiment file has for a source.
"""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import pyarrow as pa

from interference_pipeline.choices import (
    Adjustment,
    Better,
    Blank,
    ClusteringMethod,
    Effort,
    LaunchTo,
    Method,
    Randomization,
    Test,
    Trigger,
)
from interference_pipeline.clustering.methods import find_clusters
from interference_pipeline.design import randomizer
from interference_pipeline.design.feasibility import count_strata
from interference_pipeline.design.strata import balanced_kmeans, cluster_covariates
from interference_pipeline.errors import InputError
from interference_pipeline.inference import result
from interference_pipeline.inference.covariates import Covariates
from interference_pipeline.inference.decision import Goal
from interference_pipeline.inference.look import Look
from interference_pipeline.inference.metric_values import MetricValues
from interference_pipeline.inference.outcomes import Outcomes
from interference_pipeline.inputs.interpret.edges import NamedGraph, read_graph
from interference_pipeline.inputs.interpret.experiment_table import (
    ExperimentColumns,
    read_experiment_table,
)
from interference_pipeline.inputs.interpret.unit_tables import read_strata, read_unit_values
from interference_pipeline.inputs.reader import Reader, temporary_reader
from interference_pipeline.inputs.table import Table
from interference_pipeline.lifecycle.operations.analyze_table import (
    analyze_table,
    table_experiments,
)
from interference_pipeline.lifecycle.tables import assignment_table
from interference_pipeline.networks.stats import Cohesion
from interference_pipeline.report.render import html_fragment, plain_text
from interference_pipeline.report.summary import ResultSummary, summarize, summarize_look
from interference_pipeline.spec import (
    Analysis,
    Design,
    GraphSource,
    Metric,
    Settings,
    Source,
    validate,
)
from interference_pipeline.warehouse.home import Home
from interference_pipeline.warehouse.versions import Version

Data = str | os.PathLike[str] | Mapping[str, Any] | Any
"""A path, a table or a graph; or a mapping with one of those under `path`, and reader settings."""
SourceModel = TypeVar("SourceModel", bound=Source)


class _TableOptions(Settings):
    launch_to: LaunchTo | None = None
    blank: Blank


class _Displayed:
    """A result that prints, and displays in a notebook, as its summary."""

    def _summary(self) -> ResultSummary:
        raise NotImplementedError

    def __str__(self) -> str:
        return plain_text(self._summary())

    __repr__ = __str__

    def _repr_html_(self) -> str:
        return html_fragment(self._summary())


class Result(_Displayed, result.Result):
    """The analysis of one metric, as `analyze` returns it.

    It prints as its decision and advice. `to_frame()` gives the effects as rows, and `model_dump()`
    gives every field.

    Examples:
        >>> import igraph
        >>> units = assign(cluster(igraph.Graph.Lattice([30, 30]), 36).table, seed=1)
        >>> units["outcome"] = units.index % 7 + 2 * units["variant"].eq("treatment")
        >>> result = analyze(units)
        >>> result.to_frame()["estimand"].tolist()
        ['unit', 'cluster', 'delta']
        >>> result.effects.unit.low < 2 < result.effects.unit.high
        True
    """

    metric: str
    """The name of the outcome's column."""
    notes: list[str] = []
    """How the table and the graph were read."""

    def _summary(self) -> ResultSummary:
        return summarize(self, self.metric)


class ExperimentResult(_Displayed, Look):
    """One analysis of a launched experiment, as `read_result` returns it.

    It prints as its decision and advice. `to_frame()` gives every metric's effects
    as rows. Each of its `metrics` has the fields of `Result`, except `metric` and `notes`.

    Examples:
        After `interference demo`. A row without a period is about the whole experiment.

        >>> rows = read_result("demo").to_frame()
        >>> launch = rows[rows["estimand"] == "launch"]
        >>> launch[launch["period"].isna()]["metric"].tolist()
        ['sessions', 'click_rate']
    """

    def _summary(self) -> ResultSummary:
        return summarize_look(self)


@dataclass(frozen=True, repr=False)
class Clustering:
    """A network cut into clusters of equal size, as `cluster` returns it.

    Attributes:
        table: A row per unit, with the columns unit_id and cluster_id.
        units: The number of units.
        edges: The number of edges; in a market, of distinct pairs of a unit and a buyer.
        clusters: The number of clusters.
        rho_c: ρ_C, the mean over units of the share of a unit's neighbours that are in its own
            cluster. In a market it is the share of contested demand that the clusters keep.
        edges_within: The share of the edges that lie inside clusters. In a market it is `rho_c`.
        modularity: Newman's modularity of the clustering.
        min_size: The number of units in the smallest cluster.
        max_size: The number of units in the largest cluster.
        notes: How the network was read and clustered.
        warnings: What may have been misread, or may cost power.
        volume_range: In a market, the smallest and the largest cluster's volume, over the mean.

    Examples:
        >>> import igraph
        >>> clustering = cluster(igraph.Graph.Lattice([30, 30]), 36)
        >>> clustering.units, clustering.min_size, clustering.max_size
        (900, 25, 25)
    """

    table: pd.DataFrame
    units: int
    edges: int
    clusters: int
    rho_c: float
    edges_within: float
    modularity: float
    min_size: int
    max_size: int
    notes: list[str]
    _cohesion: Cohesion
    warnings: Sequence[str] = ()
    volume_range: tuple[float, float] | None = None
    _description: str = ""

    def __repr__(self) -> str:
        warnings = (f"Warning: {warning}" for warning in self.warnings)
        return "\n".join([self._description, *warnings])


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
    better: Better = "higher",
    covariates: Sequence[str] | None = None,
    triggered: str | None = None,
    trigger: Trigger | None = None,
    segments: Sequence[str] | None = None,
) -> Result:
    """Decide whether to ship, from the effect of a full launch, and test for interference.

    Args:
        frame: The experiment: a path, a pandas frame or an Arrow table, with a row per unit. With
            both arms it has the columns unit_id, cluster_id, arm (unit, cluster or outside),
            variant (treatment or control), the outcome and, optionally, stratum. A test by cluster
            needs no arm. Given the `graph`, an ordinary A/B test needs only unit_id, variant and
            the outcome. If the variants are a control and two to five others, none of them named
            treatment, then each is compared with the control.
        outcome: The name of the outcome's column.
        baseline: The column of the outcome's value before the experiment, to adjust for.
        method: How variances are estimated: "robust" (cluster-robust, with Student's t), or
            "paper" (as in Pouget-Abadie et al., which needs clusters of equal size).
        graph: The units' network: an igraph graph, a graph file, or a table with a row per edge.
            The two id columns are recognized, or you can name them, as in `{"path": edges,
            "source": "a", "target": "b"}`; for a market, name `via` (the buyers) in place of
            `target`. For a directed graph, add "direction": "source_affects_target",
            "target_affects_source" or "estimate". With the graph the result also has the spillover,
            the neighbour test and the launch effect (the global treatment effect).
        adjust: How the `baseline` is used: "regression" (CUPED), "difference" (the outcome less
            the baseline) or "none". Without a baseline or `covariates` nothing is adjusted for.
        per: For a ratio metric, the column of its denominator.
        baseline_per: The column of that denominator before the experiment.
        cap: A quantile, such as 0.99, at which to winsorize the highest values.
        alpha: The significance level of the verdict. Intervals have confidence 1 − `alpha`.
        test: The test that gives the verdict when there are both arms: "delta" (the Δ′ test), or
            "combined" (Δ′ together with the neighbour test), which needs the `graph`.
        seed: The seed of the redraws behind the randomization tests and the launch effect.
        stratum: The column of groups that were randomized separately, such as countries. By
            default it is the column named stratum, if there is one.
        treatment: The table's own label for the treatment, if that is not "treatment" or 1.
            Any further variants are then left out.
        control: The table's own label for the control, if that is not "control" or 0.
        tolerance: The largest bias of the ordinary test that would not matter, as a share of the
            control mean. Where no interference is detected, it decides between close_enough and
            inconclusive. By default it is the larger of 1% and half the ordinary effect.
        launch_to: Who could ever be treated, if the table is only part of the graph: "graph" or
            "table". By default the result has both launch effects.
        blank: What a blank outcome means. With "error" it is refused. With "unmeasured" the unit
            is not analyzed, but its variant still reaches its neighbours.
        floor: A quantile, such as 0.01, at which to winsorize the lowest values.
        better: Which direction of the outcome is good, for the decision: "higher" or "lower".
        covariates: Columns that were known before the experiment, of numbers, dates or categories,
            with or without gaps. With the `baseline` they give one cross-fitted prediction of the
            outcome, which is adjusted for in its place.
        triggered: The column that is 1 for a unit that reached the feature and 0 for any other. In
            the control it marks those who reached the place where the feature would have been.
        trigger: How the launch effect uses `triggered`. "modelled", the default, allows for an
            effect of treatment on who triggers. "fixed" is more precise, and is your claim that
            there is no such effect. "off" ignores the column.
        segments: Columns that were known before the experiment, by which to break the effects
            down. "degree" and "baseline" need no column of those names: they cut the units into
            thirds by their number of neighbours, and by the `baseline`.

    Returns:
        The decision, the verdict on interference, the effects and the checks of the draw. Without
        the `graph` there is no launch effect, and so the decision is "inconclusive". A metric that
        allows no test, such as a constant one, gives the verdict "untestable" and no error.

    Raises:
        InterferenceError: If the table or the graph cannot be read, an argument is invalid, or a
            stratum has too few clusters for a variance. The message says what to change.

    Examples:
        An ordinary A/B test on a grid, in which each treated neighbour adds to the outcome:

        >>> import igraph
        >>> import numpy as np
        >>> import pandas as pd
        >>> graph, random = igraph.Graph.Lattice([60, 60]), np.random.default_rng(0)
        >>> treated = random.integers(2, size=3600)
        >>> share = np.array([treated[friends].mean() for friends in graph.get_adjlist()])
        >>> outcome = random.normal(10, 1, 3600) + 1 * treated + 2 * share
        >>> table = pd.DataFrame({"unit_id": range(3600), "variant": treated, "outcome": outcome})
        >>> result = analyze(table, graph=graph)
        >>> result.decision, result.verdict
        ('ship', 'detected')
        >>> round(result.effects.unit.estimate), round(result.effects.launch.estimate)
        (1, 3)
    """
    covariates, segments = _names(covariates), _names(segments)
    adjust = "none" if adjust == "regression" and not (baseline or covariates) else adjust
    options = {
        "method": method,
        "adjust": adjust,
        "alpha": alpha,
        "test": test,
        "tolerance": tolerance,
        "segments": segments,
    }
    trigger = trigger or ("modelled" if triggered else "off")
    settings = validate(Analysis, options | {"trigger": trigger, "covariates": covariates})
    if trigger != "off" and not triggered:
        raise InputError("`trigger` needs `triggered`. Name the column of who reached the feature.")
    validate(Metric, {"column": outcome, "cap": cap, "floor": floor, "better": better})
    if baseline == outcome or (baseline_per and not baseline):
        raise InputError(
            "`baseline` must name the outcome's value before the experiment. Name that column."
        )
    if test == "combined" and graph is None:
        raise InputError("The combined test needs the graph. Give it, or use the delta test.")
    validate(_TableOptions, {"launch_to": launch_to, "blank": blank})
    columns = ExperimentColumns(
        outcomes=[name for name in (outcome, per) if name],
        baselines=[name for name in (baseline, baseline_per) if name],
        stratum=stratum,
        treatment=None if treatment is None else str(treatment),
        control=None if control is None else str(control),
        blank=blank,
        covariates=covariates,
        segments=segments,
        triggered=None if trigger == "off" else triggered,
    )
    with temporary_reader() as reader:
        table = _open_table(reader, frame, "the table", ["unit_id", "variant", outcome])
        rows, network = read_experiment_table(table, columns, with_graph=graph is not None), None
        if graph is not None:
            rows, network = rows.align_with_graph(_read_graph(reader, graph))
    values = rows.values
    before = MetricValues(values[baseline], values.get(baseline_per or "")) if baseline else None
    outcomes = Outcomes(MetricValues(values[outcome], values.get(per or "")), before, cap, floor)
    if covariates:
        attributes = [rows.attributes[name].values for name in covariates]
        outcomes = replace(outcomes, covariates=Covariates(covariates, attributes=attributes))
    experiments = table_experiments(rows, network, settings, launch_to, seed)
    analysis, notes = analyze_table(rows, experiments, outcomes, outcome, Goal(better=better))
    return Result(**dict(analysis), metric=outcome, notes=notes)


def cluster(
    graph: Data,
    clusters: int,
    *,
    method: ClusteringMethod = "best",
    effort: Effort = "normal",
    leniency: float = 0.01,
    seed: int = 0,
) -> Clustering:
    """Cut a network into clusters of equal size that keep neighbours together.

    Args:
        graph: An edge list, a graph file or an igraph graph. For a market, give
            `{"path": log, "source": "listing_id", "via": "buyer_id"}`; its clusters then hold
            about equal volume too. For a directed graph, give "direction" in such a mapping, as for
            `analyze`; ρ_C then counts only the neighbours who affect a unit.
        clusters: The number of clusters.
        method: "best" (multilevel partitioning, then refinement of ρ_C), or "reldg" (the paper's
            streaming method, which a market cannot use).
        effort: How long "best" refines the clusters: "low", "normal" or "high".
        leniency: How far a cluster's size may be from the mean, as a share of the mean.
        seed: The seed of the clustering. The same seed and graph give the same clusters.

    Returns:
        Each unit's cluster, and how well the clusters keep neighbours together.

    Raises:
        InterferenceError: If the graph cannot be read, an argument is invalid, or there are more
            clusters than units.

    Examples:
        Two triangles that one edge joins:

        >>> import pandas as pd
        >>> edges = pd.DataFrame({"source": list("abcdefa"), "target": list("bcaefdd")})
        >>> table = cluster(edges, 2).table
        >>> sorted(table.groupby("cluster_id")["unit_id"].agg("".join))
        ['abc', 'def']
    """
    design = validate(
        Design, {"clusters": clusters, "method": method, "effort": effort, "leniency": leniency}
    )
    if design.clusters == "auto":
        raise InputError(
            "clusters: give a number. `interference plan` recommends one for an experiment."
        )
    with temporary_reader() as reader:
        named_graph = _read_graph(reader, graph)
    network = named_graph.graph
    labels, notes = find_clusters(network, design.clusters, design, seed)
    cohesion = network.cohesion(labels)
    stats = cohesion.stats(network.edges)
    return Clustering(
        pd.DataFrame({"unit_id": named_graph.ids.to_pandas(), "cluster_id": labels}),
        **stats.model_dump(),
        notes=[*named_graph.notes, *notes, *network.clustering_notes()],
        warnings=named_graph.warnings + network.cluster_warnings(labels),
        _cohesion=cohesion,
        _description=network.kind.wording.describe_clusters(stats),
    )


def stratify(
    clustering: Clustering,
    strata: int | None = None,
    *,
    baseline: Data | None = None,
    seed: int = 0,
) -> pd.DataFrame:
    """Group clusters into strata of equal size, within which the clusters are alike.

    Args:
        clustering: What `cluster` returned. Clusters are compared by their numbers of edges.
        strata: The number of strata. By default there is one for every 24 clusters, up to 50.
        baseline: A table of unit_id and numeric columns, whose means the clusters are compared by
            too. A unit with no row counts as 0.
        seed: The seed of the balanced k-means that finds the strata.

    Returns:
        A row per unit, with the columns unit_id, cluster_id and stratum.

    Raises:
        InterferenceError: If `clustering` did not come from `cluster`, the baseline cannot be
            read, or there are too few clusters for so many strata.

    Examples:
        >>> import igraph
        >>> units = stratify(cluster(igraph.Graph.Lattice([30, 30]), 36), strata=3)
        >>> units.groupby("stratum")["cluster_id"].nunique().tolist()
        [12, 12, 12]
    """
    if not isinstance(clustering, Clustering):
        raise InputError("Strata need each cluster's edges. Pass the result of `cluster`.")
    number = count_strata(clustering.clusters, validate(Design, {"strata": strata}))
    labels, baselines = clustering.table["cluster_id"].to_numpy(), []
    if baseline is not None:
        with temporary_reader() as reader:
            table = _open_table(reader, baseline, "the baseline", ["unit_id"])
            baselines = read_unit_values(table, pa.array(clustering.table["unit_id"]))
    covariates = cluster_covariates(clustering._cohesion, labels, baselines)
    stratum = balanced_kmeans(covariates, number, seed)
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
    variants: Mapping[str, float] | None = None,
) -> pd.DataFrame:
    """Draw the two-level assignment: clusters to arms, and then units or clusters to variants.

    Args:
        units: A table of unit_id, cluster_id and, optionally, stratum, such as `stratify` returns.
        seed: The seed of the draw. The same seed and units give the same assignment.
        sample: The share of the clusters that take part in the experiment.
        unit_arm: The share of those clusters that go to the unit arm. With 0 it is a test by
            cluster, and with 1 an ordinary A/B test.
        unit_sample: The share of the unit arm's units that take part.
        treated: The share that is treated, in each arm.
        randomization: How the unit arm is drawn: "complete" treats exactly that share, and
            "bernoulli" tosses a coin for each unit.
        variants: In place of `treated`, two to six variants with their weights, such as
            `{"control": 2, "short": 1, "long": 1}`. One must be named control.

    Returns:
        A row per unit, sorted by id, with its arm (unit, cluster or outside) and its variant
        (treatment, control or one of `variants`; missing outside the experiment) added.

    Raises:
        InterferenceError: If the table cannot be read, a share is out of range, or a stratum has
            too few clusters to give each cell two.

    Examples:
        >>> import pandas as pd
        >>> units = pd.DataFrame({"unit_id": range(80), "cluster_id": [*range(8)] * 10})
        >>> assign(units, seed=7).groupby(["arm", "variant"]).size().tolist()
        [20, 20, 20, 20]
    """
    shares = {"sample": sample, "unit_arm": unit_arm, "unit_sample": unit_sample}
    draw = {"treated": treated, "variants": variants, "randomization": randomization}
    design = validate(Design, shares | draw)
    with temporary_reader() as reader:
        strata = read_strata(_open_table(reader, units, "the table", ["unit_id", "cluster_id"]))
    # Refuse the design unless even the smallest stratum has enough clusters.
    count_strata(int(np.bincount(strata.stratum).min()), design.model_copy(update={"strata": 1}))
    assignment = randomizer.assign(strata.cluster, strata.stratum, design, seed)
    columns = assignment_table(strata.ids, assignment).select(["arm", "variant"])
    return strata.labels.to_pandas().join(columns.to_pandas())


def read_asset(
    name: str,
    asset: str,
    version: str | None = None,
    *,
    table: str | None = None,
    home: str | os.PathLike[str] | None = None,
) -> pd.DataFrame:
    """Read one of an experiment's stored tables.

    Args:
        name: The experiment: its file's name without .yaml.
        asset: The asset, such as "arm_assignments" or "outcomes".
        version: The start of a version's hash, as `interference history` lists it. By default the
            current version is read.
        table: Another of the asset's tables, such as "estimates" of "interference_test". By
            default it is the table that is named for the asset.
        home: The folder of experiments. By default it is INTERFERENCE_HOME, or else ./data.

    Returns:
        The table's rows.

    Raises:
        InterferenceError: If there is no such experiment, asset, version or table, or a stored
            file is damaged.

    Examples:
        After `interference demo`:

        >>> list(read_asset("demo", "arm_assignments").columns)
        ['unit_id', 'cluster_id', 'stratum', 'arm', 'variant']
    """
    return _stored_version(home, name, asset, version).read(table).to_pandas()


def read_result(
    name: str, version: str | None = None, *, home: str | os.PathLike[str] | None = None
) -> ExperimentResult:
    """Read a stored analysis of a launched experiment. It computes nothing.

    Args:
        name: The experiment: its file's name without .yaml.
        version: The start of a version's hash, as `interference history` lists it for
            interference_test. By default the latest analysis is read.
        home: The folder of experiments. By default it is INTERFERENCE_HOME, or else ./data.

    Returns:
        The analysis, with a result for each metric.

    Raises:
        InterferenceError: If there is no such experiment or version, the experiment has not been
            analyzed, or a stored file is damaged.

    Examples:
        After `interference demo`:

        >>> result = read_result("demo")
        >>> result.status, result.decision, result.metrics["sessions"].verdict
        ('final', 'ship', 'detected')
    """
    return ExperimentResult(**_stored_version(home, name, "interference_test", version).facts)


def _names(given: Sequence[str] | None) -> list[str]:
    """A list of columns' names, from none, from one name, or from several."""
    if given is None or isinstance(given, str):
        return [given] if given else []
    return list(given)


def _stored_version(
    path: str | os.PathLike[str] | None, name: str, asset: str, version: str | None
) -> Version:
    home = Home.at(path)
    home.require(name)
    return home.store(name).resolve(asset, version)


def _open_table(reader: Reader, data: Data, name: str, columns: list[str]) -> Table:
    source, in_memory = _source_settings(Source, data, name)
    return reader.open(source, columns, in_memory=in_memory)


def _read_graph(reader: Reader, graph: Data) -> NamedGraph:
    return read_graph(reader, *_source_settings(GraphSource, graph, "the graph"))


def _source_settings(model: type[SourceModel], data: Data, name: str) -> tuple[SourceModel, object]:
    """The reader's settings for the data, and the data itself if it is already in memory."""
    settings = dict(data) if isinstance(data, Mapping) else {"path": data}
    in_memory = settings.get("path")
    if isinstance(in_memory, str | os.PathLike):
        return validate(model, settings | {"path": os.fspath(in_memory)}), None
    if in_memory is None and "connection_env" in settings:
        return validate(model, settings), None
    if in_memory is None:
        raise InputError(f"{name}: give a path or a table, alone or under the key `path`.")
    return validate(model, settings | {"path": name}), in_memory

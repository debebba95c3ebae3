"""The commands that work on files alone."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated

import typer

from interference_pipeline import choices
from interference_pipeline.cli.options import AllowFormulas, AsJson, Read, Seed, read_settings
from interference_pipeline.errors import InputError


def cluster(
    graph: Annotated[
        str,
        typer.Argument(
            help="The edge list or graph file. For a two-sided log, --read source and via."
        ),
    ],
    clusters: Annotated[int, typer.Option(help="How many.")],
    out: Annotated[Path, typer.Option(help="A .csv or .parquet file for unit_id and cluster_id.")],
    method: choices.ClusteringMethod = "best",
    effort: choices.Effort = "normal",
    leniency: Annotated[float, typer.Option(help="How far a size may be from the mean.")] = 0.01,
    seed: Seed = 0,
    read: Read = None,
    allow_formulas: AllowFormulas = False,
    as_json: AsJson = False,
) -> None:
    """Cut a graph into equal clusters."""
    import pyarrow as pa

    from interference_pipeline import api
    from interference_pipeline.cli import output
    from interference_pipeline.networks.stats import ClusterStats
    from interference_pipeline.warehouse import exports

    suffix = out.suffix.lower()
    if suffix not in (".csv", ".parquet") or out.is_dir() or out.resolve() == Path(graph).resolve():
        raise InputError(
            f"{out}: --out must be a .csv or .parquet file other than the graph. Name one."
        )
    with output.progress_display():
        source = read_settings(read, "graph")[0] | {"path": graph}
        clustering = api.cluster(
            source, clusters, method=method, effort=effort, leniency=leniency, seed=seed
        )
    output.note(clustering.notes)
    output.warn(clustering.warnings)
    rows = pa.Table.from_pandas(clustering.table, preserve_index=False)
    if suffix == ".csv":
        exports.write_csv(rows, out, allow_formulas=allow_formulas)
    else:
        exports.write_parquet(rows, out)
    figures = ClusterStats.model_validate(clustering, from_attributes=True)
    output.show(as_json, figures.model_dump(), f"{replace(clustering, warnings=())}\nWrote {out}")


def analyze_table(
    context: typer.Context,
    table: Annotated[
        str, typer.Argument(help="unit_id, cluster_id, stratum, arm, variant and the outcome.")
    ],
    outcome: str = "outcome",
    baseline: Annotated[str | None, typer.Option(help="The outcome before the experiment.")] = None,
    method: choices.Method = "robust",
    graph: Annotated[
        str | None,
        typer.Option(
            help=(
                "Adds the launch effect and the neighbour test. Its settings go in --read "
                "graph.KEY=VALUE."
            )
        ),
    ] = None,
    adjust: choices.Adjustment = "regression",
    per: Annotated[str | None, typer.Option(help="A ratio's denominator.")] = None,
    baseline_per: Annotated[
        str | None, typer.Option(help="That denominator before the experiment.")
    ] = None,
    cap: Annotated[float | None, typer.Option(help="A quantile to cap at, such as 0.99.")] = None,
    floor: Annotated[
        float | None, typer.Option(help="A quantile to raise lower values to, such as 0.01.")
    ] = None,
    alpha: float = 0.05,
    test: choices.Test = "delta",
    stratum: Annotated[
        str | None,
        typer.Option(help="The column of groups that were drawn apart, such as countries."),
    ] = None,
    treatment: Annotated[str | None, typer.Option(help="The table's label for it.")] = None,
    control: Annotated[str | None, typer.Option(help="The table's label for it.")] = None,
    tolerance: Annotated[
        float | None,
        typer.Option(help="The ordinary test's error that would matter, over the control mean."),
    ] = None,
    launch_to: Annotated[
        choices.LaunchTo | None,
        typer.Option(help="Who could ever be treated, if the table is only part of the graph."),
    ] = None,
    blank: Annotated[
        choices.Blank,
        typer.Option(help="What a blank outcome is. The unmeasured still affect others."),
    ] = "error",
    better: Annotated[
        choices.Better, typer.Option(help="Which direction of the outcome is good.")
    ] = "higher",
    covariates: Annotated[
        list[str] | None,
        typer.Option(
            metavar="COLUMNS",
            help="Columns known before the experiment, to adjust for. Separate with commas.",
        ),
    ] = None,
    segments: Annotated[
        list[str] | None,
        typer.Option(
            metavar="COLUMNS",
            help="Columns known before it, or degree or baseline, to break the effects down by.",
        ),
    ] = None,
    triggered: Annotated[
        str | None,
        typer.Option(
            help="The column that is 1 for those who reached the feature, in both variants."
        ),
    ] = None,
    trigger: Annotated[
        choices.Trigger | None,
        typer.Option(
            help="By default modelled. fixed claims that treatment cannot move --triggered."
        ),
    ] = None,
    seed: Seed = 0,
    read: Read = None,
    as_json: AsJson = False,
) -> None:
    """Test an experiment that was run elsewhere. With --graph, an ordinary A/B test will do."""
    from interference_pipeline import api
    from interference_pipeline.cli import output
    from interference_pipeline.report.render import terminal_details
    from interference_pipeline.report.summary import summarize

    table_settings, graph_settings = read_settings(read, "table", "graph")
    network = graph_settings | {"path": graph} if graph else None
    # Every other flag is the keyword of the same name in `api.analyze`.
    cli_only = ("table", "graph", "read", "as_json")
    options = {key: value for key, value in context.params.items() if key not in cli_only}
    for key, given in (("covariates", covariates), ("segments", segments)):
        options[key] = [name.strip() for names in given or () for name in names.split(",")]
    with output.progress_display():
        result = api.analyze(table_settings | {"path": table}, graph=network, **options)
    output.note(result.notes)
    value = result.model_dump(mode="json", exclude={"notes"})
    summary = summarize(result, outcome)
    output.show(as_json, value, summary, terminal_details(summary))

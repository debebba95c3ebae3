"""What a materialization shows in Dagster: its figures, its schema, its checks and its verdict."""

from collections.abc import Collection, Iterator, Mapping
from typing import Any

import dagster as dg
import pyarrow.parquet as pq

from interference_pipeline.errors import some
from interference_pipeline.inference.look import Look
from interference_pipeline.inference.result import Check
from interference_pipeline.lifecycle.run import Run
from interference_pipeline.lifecycle.runner import Materialized
from interference_pipeline.lifecycle.stage import AnyStage
from interference_pipeline.lifecycle.stages import interference_test, pre_period_balance, report
from interference_pipeline.report import details
from interference_pipeline.report.render import markdown, markdown_text
from interference_pipeline.report.summary import summarize_look
from interference_pipeline.warehouse.versions import Version

KEY_COLUMNS = {
    "unit_id": "The unit's id, as typed.",
    "cluster_id": "From 0.",
    "stratum": "From 0.",
    "metric": "Its name in the experiment file.",
}
PLOTTED = {"delta", "std_error", "p_value", "unit_effect", "cluster_effect"}


def describe(run: Run, stage: AnyStage, made: Materialized) -> dict[str, Any]:
    version = made.version
    shown: dict[str, Any] = {}
    if stage is interference_test.STAGE:
        shown |= _verdict(run, interference_test.STAGE.stored(version).facts)
    if stage in (pre_period_balance.STAGE, interference_test.STAGE, report.STAGE):
        shown["report"] = dg.MetadataValue.path(run.home.report(run.name))
    shown |= dict(_figures(version.facts | made.entry.details))
    for title, lines in {
        "read": made.entry.notes,
        "warnings": version.facts.get("warnings"),
    }.items():
        if lines:
            shown[title] = dg.MetadataValue.md("\n\n".join(map(markdown_text, lines)))
    shown |= {"version": version.id, "how": made.how, "path": dg.MetadataValue.path(version.folder)}
    return shown | _table(stage, version)


def check_results(version: Version, names: Collection[str]) -> list[dg.AssetCheckResult]:
    """Only those named: the test repeats its inputs' checks, which show on their own assets."""
    checks = map(Check.model_validate, version.facts.get("checks", []))
    return [
        dg.AssetCheckResult(
            asset_key=version.manifest.asset,
            check_name=check.name,
            passed=check.status == "pass",
            severity=dg.AssetCheckSeverity("ERROR" if check.status == "fail" else "WARN"),
            description=markdown_text(check.message),
            metadata={"first_ids": some(check.ids, 10)} if check.ids else {},
        )
        for check in checks
        if check.name in names
    ]


def _verdict(run: Run, look: Look) -> dict[str, Any]:
    # Loaded here because it brings matplotlib with it.
    from interference_pipeline.report import plots

    (metric, result), summary = look.primary, summarize_look(look)
    shown = {"verdict": summary.headline, "summary": dg.MetadataValue.md(markdown(summary))}
    if result.conclusion:
        shown["conclusion"] = result.conclusion
    if result.effects:
        balance = pre_period_balance.comparisons_of(
            pre_period_balance.STAGE.current(run.store).version
        )
        plot = plots.effects_plot(result, details.aa_interval(balance, metric, result.alpha))
        shown["plot"] = dg.MetadataValue.md(f"![Effects with their intervals]({plot})")
        shown |= {
            name: found.estimate
            for name in ("spillover", "launch")
            if (found := getattr(result.effects, name))
        }
    if result.shape:
        plot = plots.shape_plot(result.shape)
        shown["shape"] = dg.MetadataValue.md(f"![The outcome by treated neighbours]({plot})")
    figures = result.model_dump(include=PLOTTED, exclude_none=True)
    return shown | figures


def _figures(facts: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in facts.items():
        if isinstance(value, Mapping) and key not in ("metrics", "problems"):
            yield from _figures(value, f"{key}_")
        elif isinstance(value, int | float | str):
            yield prefix + key, value


def _table(stage: AnyStage, version: Version) -> dict[str, Any]:
    if not (files := version.tables.get(version.manifest.asset)):
        return {}
    described = {**KEY_COLUMNS, **stage.columns}
    columns = [
        dg.TableColumn(
            field.name, str(field.type).removeprefix("large_"), described.get(field.name)
        )
        for field in pq.read_schema(version.folder / files[0])
    ]
    return {
        "dagster/row_count": version.manifest.files[files[0]].rows,
        "dagster/column_schema": dg.TableSchema(columns),
    }

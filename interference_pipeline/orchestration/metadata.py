"""What a materialization shows in Dagster: its figures, its schema, its checks and its verdict."""

from collections.abc import Iterator, Mapping
from typing import Any

import dagster as dg
import pyarrow.parquet as pq

from interference_pipeline.errors import some
from interference_pipeline.inference.balance import Comparison
from interference_pipeline.inference.look import Look
from interference_pipeline.inference.result import Check, Result
from interference_pipeline.lifecycle.stage import Materialized, Run
from interference_pipeline.report import details
from interference_pipeline.report.render import markdown, markdown_text
from interference_pipeline.report.summary import summarize_look
from interference_pipeline.warehouse.versions import Version

COLUMNS = {name: field.description for name, field in Result.model_fields.items()} | {
    "unit_id": "The unit's id, as typed.",
    "unit": "The unit's number in graph_neighbours.",
    "degree": "Its number of neighbours.",
    "cluster_id": "From 0.",
    "stratum": "From 0.",
    "arm": "unit, cluster or outside.",
    "variant": "treatment or control; NULL outside the experiment.",
    "value": "The unit's daily mean in the window.",
    "per": "The same for a ratio's denominator.",
    "before": "The value in the window before, which adjusts it.",
    "before_per": "The denominator in the window before.",
    "metric": "Its name in the experiment file.",
    "covariate": "degree, or a metric in the baseline.",
    "comparison": "The cells compared.",
    "difference": "The first less the second.",
    "std_error": "Allowing for clusters.",
    "p_value": "Two-sided.",
    "holm_p_value": "After Holm's correction over all rows.",
    "look": "interim or final.",
    "through": "The last day that has data.",
    "spillover": "γ under the linear model; _low and _high bound its interval.",
    "launch": "The effect of treating everyone; _low and _high bound its interval.",
}
PLOTTED = {"delta", "std_error", "p_value", "unit_effect", "cluster_effect"}


def describe(run: Run, made: list[Materialized]) -> dict[str, Any]:
    """The first is the asset's own version, and the others go with it."""
    version, asset = made[0].version, made[0].version.manifest.asset
    shown: dict[str, Any] = _verdict(run, version) if asset == "interference_test" else {}
    if asset in ("pre_period_balance", "interference_test", "report"):
        shown["report"] = dg.MetadataValue.path(run.home.report(run.name))
    shown |= dict(_figures(version.facts | made[0].entry.details))
    for title, lines in {
        "read": [n for m in made for n in m.entry.notes],
        "warnings": version.facts.get("warnings"),
    }.items():
        if lines:
            shown[title] = dg.MetadataValue.md("\n\n".join(map(markdown_text, lines)))
    shown |= {
        "version": version.id,
        "how": made[0].how,
        "path": dg.MetadataValue.path(version.folder),
    }
    return shown | _table(version)


def check_results(asset: str, made: list[Materialized]) -> list[dg.AssetCheckResult]:
    """The test repeats its inputs' checks for its readers; here each shows on its own asset."""
    if asset == "interference_test":
        return []
    checks = [Check(**check) for each in made for check in each.version.facts.get("checks", [])]
    return [
        dg.AssetCheckResult(
            asset_key=asset,
            check_name=check.name,
            passed=check.status == "pass",
            severity=dg.AssetCheckSeverity("ERROR" if check.status == "fail" else "WARN"),
            description=markdown_text(check.message),
            metadata={"first_ids": some(check.ids, 10)} if check.ids else {},
        )
        for check in checks
    ]


def _verdict(run: Run, version: Version) -> dict[str, Any]:
    # Loaded here because it brings matplotlib with it.
    from interference_pipeline.report import plots

    look = Look(**version.facts)
    (metric, result), summary = look.primary, summarize_look(look)
    shown = {"verdict": summary.headline, "summary": dg.MetadataValue.md(markdown(summary))}
    if result.effects:
        balance = [Comparison(**row) for row in run.need("pre_period_balance").read().to_pylist()]
        plot = plots.effects_plot(result, details.aa_interval(balance, metric, result.alpha))
        shown["plot"] = dg.MetadataValue.md(f"![Effects with their intervals]({plot})")
        shown |= {
            name: found.estimate
            for name in ("spillover", "launch")
            if (found := getattr(result.effects, name))
        }
    figures = result.model_dump(include=PLOTTED, exclude_none=True)
    return shown | figures


def _figures(facts: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in facts.items():
        if isinstance(value, Mapping) and key not in ("metrics", "problems"):
            yield from _figures(value, f"{key}_")
        elif isinstance(value, int | float | str):
            yield prefix + key, value


def _table(version: Version) -> dict[str, Any]:
    if not (files := version.tables.get(version.manifest.asset)):
        return {}
    columns = [
        dg.TableColumn(field.name, str(field.type).removeprefix("large_"), COLUMNS.get(field.name))
        for field in pq.read_schema(version.folder / files[0])
    ]
    return {
        "dagster/row_count": version.manifest.files[files[0]].rows,
        "dagster/column_schema": dg.TableSchema(columns),
    }

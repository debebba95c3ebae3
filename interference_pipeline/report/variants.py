"""The words and the tables that set several variants side by side."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

from interference_pipeline.errors import quoted
from interference_pipeline.inference.look import Look
from interference_pipeline.inference.result import Check, Result
from interference_pipeline.report.blockers import explain
from interference_pipeline.report.blocks import Section, TextTable
from interference_pipeline.report.formatting import ABSENT, confidence_level, point, span
from interference_pipeline.report.labels import DECISIONS, VERDICTS
from interference_pipeline.report.percentages import comparable_rows, figure_of
from interference_pipeline.report.scorecard import scorecard_of


def by_variant(results: Mapping[str, Result]) -> dict[str, dict[str, Result]]:
    """The results by variant and then by metric, with the best variant first."""
    primary = next(iter(results.values()))
    return {
        variant: {name: r.other_variants.get(variant, r) for name, r in results.items()}
        for variant in (primary.variant, *primary.other_variants)
    }


def describe_best(primary: Result) -> str:
    """A short sentence on which variant is best, and whether that is clear; empty with only one."""
    name, count = quoted(primary.variant), 1 + len(primary.other_variants)
    if count == 1 or primary.decision == "check_failed":
        return ""
    if not primary.decision:
        return f"This is {name}, one of {count} variants."
    if primary.decision == "do_not_ship":
        return "That holds for every variant." if _alike(primary) else "No variant can ship."
    if primary.is_clearly_best:
        return f"Of {count} variants, {name} is clearly best."
    return f"Of {count} variants, {name} leads, but not clearly."


def _alike(primary: Result) -> bool:
    """Whether every variant has the same first blocker."""
    return all(
        other.blockers[:1] == primary.blockers[:1] for other in primary.other_variants.values()
    )


def other_variants_warnings(
    results: Mapping[str, Result], checks: Sequence[Check], look: Look | None
) -> Iterator[str]:
    """A warning for each variant but the first that does clear harm."""
    for variant, own in list(by_variant(results).items())[1:]:
        primary = next(iter(own.values()))
        if primary.decision == "do_not_ship":
            reason = explain(primary.blockers[0], own, checks).reason
            yield f"Do not ship the variant {quoted(variant)}: {reason}"
        for metric in look.harm_alarms_by_variant.get(variant, ()) if look else ():
            yield f"Also, the variant {quoted(variant)} clearly harms {quoted(metric)}."


def variants_section(
    results: Mapping[str, Result], checks: Sequence[Check], look: Look | None
) -> Section | None:
    """Each variant's decision and effects, and the scorecards of all but the first."""
    metric, best = next(iter(results.items()))
    if not best.other_variants:
        return None
    variants, alarms = by_variant(results), look.harm_alarms_by_variant if look else {}
    rows = [_row(own[metric], has_alarm=name in alarms) for name, own in variants.items()]
    note = (
        f"Each variant is compared with the control on {quoted(metric)}. The intervals are at "
        f"{confidence_level(best.alpha)}, so that they all hold together at "
        f"{confidence_level(best.alpha * len(rows))}."
    )
    header = ["Variant", "Launch", "Δ′", "Interference", "Decision"]
    tables = [TextTable(header, rows, note)]
    for name, own in list(variants.items())[1:]:
        own_look = look and look.model_copy(update={"harm_alarms": alarms.get(name, [])})
        table = scorecard_of(own, checks, own_look).as_table()
        tables.append(replace(table, header=[f"Metric, for {name}", *table.header[1:]], note=""))
    return Section(
        "Variants", ", ".join(f"{quoted(row[0])} ({row[-1]})" for row in rows) + ".", tables
    )


def _row(result: Result, *, has_alarm: bool) -> list[str]:
    rows = comparable_rows(result)
    launch, delta = rows.get("launch"), rows.get("delta")
    state = "harm alarm" if has_alarm else "keep running"
    return [
        result.variant,
        str(figure_of(result, launch)) if launch else ABSENT,
        f"{point(delta)} ({span(delta)})" if delta else ABSENT,
        VERDICTS[result.verdict],
        DECISIONS[result.decision].lower() if result.decision else state,
    ]

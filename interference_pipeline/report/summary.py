"""A result as a whole: its story, its scorecard, its caveats, and the details behind them."""

from collections.abc import Mapping
from dataclasses import dataclass

from interference_pipeline.inference.look import Look
from interference_pipeline.inference.result import Result, Shape
from interference_pipeline.report.blocks import Section, TextTable
from interference_pipeline.report.cannibalization import describe_cannibalization, describe_totals
from interference_pipeline.report.caveats import (
    changed_result,
    check_messages,
    ranked_caveats,
    rehearsal_warnings,
)
from interference_pipeline.report.direction import describe_direction
from interference_pipeline.report.interference import describe_bias, second_opinion
from interference_pipeline.report.labels import describe_shape, wording_of
from interference_pipeline.report.parts import OVER_TIME, sections_of
from interference_pipeline.report.precision import describe_covariates, describe_trigger
from interference_pipeline.report.ramp import ramp_table
from interference_pipeline.report.result_tables import effects_table, secondary_table
from interference_pipeline.report.scorecard import Scorecard, scorecard_of
from interference_pipeline.report.story import Story, story_of
from interference_pipeline.report.variants import variants_section

TOP_CAVEATS = 2
"""How many caveats stand unfolded on a page, or go into a notification."""


@dataclass(frozen=True)
class ResultSummary:
    """A result in words and tables, ready for any renderer."""

    notices: list[str]
    """What must be read before the decision: that it replaces another, or is only a rehearsal."""
    story: Story
    scorecard: Scorecard
    findings: list[str]
    """What follows the scorecard: the direction, who triggered, and how much comes from rivals."""
    sections: list[Section]
    """The variants side by side; and the primary metric's weeks, segments and newcomers."""
    failures: list[str]
    caveats: list[str]
    """The warnings, with the weightiest first."""
    notes: list[str]
    tables: list[TextTable]
    """The tables of the details, which follow the `notes`."""
    shape: Shape | None
    """The spillover's shape, for the renderers that can plot it."""
    neighbours: str
    """The noun for a unit's neighbours, for the axis of the shape's plot."""

    @property
    def gists(self) -> list[str]:
        """A line on each section that the user asked for, for renderers that cannot fold one."""
        return [f"{s.title}: {s.gist}" for s in self.sections if s.title != OVER_TIME]

    @property
    def warnings(self) -> list[str]:
        return self.notices + self.caveats


def summarize(result: Result, metric: str) -> ResultSummary:
    """The summary of a table's or a simulation's one metric."""
    return _summarize({metric: result}, None)


def summarize_look(look: Look) -> ResultSummary:
    """The summary of one analysis of an experiment."""
    return _summarize(look.metrics, look)


def _summarize(results: Mapping[str, Result], look: Look | None) -> ResultSummary:
    (_, result), *secondary = results.items()
    checks, wording = look.checks if look else result.checks, wording_of(result)
    notes = [
        describe_bias(result),
        describe_totals(result),
        describe_shape(result),
    ]
    notes += [second_opinion(result), describe_covariates(result)]
    if look and look.drift:
        opening = f"The graph in the experiment, through {look.drift.last_day}."
        notes.append(f"{opening} {wording.describe_drift(look.drift)}")
    findings = (
        describe_direction(result),
        describe_trigger(result),
        describe_cannibalization(result),
    )
    tables = [effects_table(result)] if result.effects else []
    tables += [ramp_table(result, result.ramp)] if result.ramp else []
    tables += [secondary_table(dict(secondary))] if secondary else []
    sections = [*filter(None, [variants_section(results, checks, look)]), *sections_of(result)]
    tables += [table for section in sections for table in section.tables]
    return ResultSummary(
        notices=changed_result(look) + rehearsal_warnings(look) if look else [],
        story=story_of(results, checks, look),
        scorecard=scorecard_of(results, checks, look),
        findings=list(filter(None, findings)),
        sections=sections,
        failures=check_messages(checks, "fail"),
        caveats=ranked_caveats(results, checks, look),
        notes=list(filter(None, notes)),
        tables=tables,
        shape=result.shape,
        neighbours=wording.neighbours,
    )

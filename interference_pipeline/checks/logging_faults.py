"""Were both variants logged alike? Lost values and retried events can pass for an effect."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from interference_pipeline.arrays import Bools, Floats, safe_divide
from interference_pipeline.checks.balance import compare_variants
from interference_pipeline.checks.grading import FAIL_LEVEL, Finding, merge_findings
from interference_pipeline.choices import MetricBlank
from interference_pipeline.design.assignment import Assignment
from interference_pipeline.design.cells import CONTROL, TREATMENT
from interference_pipeline.errors import n_of
from interference_pipeline.inference.estimate import holm
from interference_pipeline.inference.result import Check

BLANKS, REPEATS = "blanks_balanced", "repeated_events"
FEW_BLANKS, MOSTLY_BLANK = 0.01, 0.5
"""Between these shares of blanks, counting a blank as 0 is taken to skew a ratio."""
MANY_REPEATS, MANY_CONFLICTS = 0.01, 0.05
"""The shares of rows above which repeats, and conflicting repeats, matter."""
WARN_EXCESS, FAIL_EXCESS = 1.5, 3
"""Limits on one variant's share of repeats over the other's. See `_excess_ratio`."""


@dataclass(frozen=True)
class FaultyRows:
    """For each unit: its number of rows in the experiment, and of rows with some fault."""

    rows: Floats
    faulty: Floats

    def totals(self, assignment: Assignment) -> list[tuple[int, int]]:
        """The numbers of faulty rows and of all rows, in each of the `_groups`."""
        groups = _groups(assignment).values()
        return [(int(self.faulty[units].sum()), int(self.rows[units].sum())) for units in groups]

    def shares(self, assignment: Assignment) -> list[float]:
        """The share of rows that are faulty, in each of the `_groups`."""
        return [float(safe_divide(faulty, rows)) for faulty, rows in self.totals(assignment)]

    def p_value(self, assignment: Assignment) -> float:
        """Test that the variants' shares are equal, by the delta method in each arm.

        The errors are clustered by what the arm randomized, and the arms get Holm's correction.
        """
        units = assignment.taking_part
        share = safe_divide(self.faulty[units].sum(), self.rows[units].sum())
        if not (residuals := self.faulty - share * self.rows)[units].any():
            return 1.0
        return min(holm([gap.p_value for gap in compare_variants(assignment, residuals).values()]))

    def describe(self, assignment: Assignment) -> str:
        """Each variant's faulty rows, for a message."""
        *others, control = (
            f"{faulty:,} of {rows:,} rows ({float(safe_divide(faulty, rows)):.1%}) in {name}"
            for name, (faulty, rows) in zip(
                _groups(assignment), self.totals(assignment), strict=True
            )
        )
        return f"{', '.join(others)} and {control}"


def _groups(assignment: Assignment) -> dict[str, Bools]:
    """Each variant's units, with the control last."""
    codes = [*range(TREATMENT, len(assignment.variants)), CONTROL]
    return {assignment.variants[code]: assignment.variant == code for code in codes}


@dataclass(frozen=True)
class Blanks:
    """The blanks in one summed column of a metric."""

    metric: str
    column: str
    meaning: MetricBlank | None
    is_ratio: bool
    counts: FaultyRows


@dataclass(frozen=True)
class Repeats:
    """The rows that repeat an earlier row of the same unit."""

    counts: FaultyRows
    metrics: list[str]
    """The metrics that a repeated row would raise."""
    id_column: str | None
    """A column that seems to identify events."""
    is_sample: bool
    """Whether only some of the units were looked at."""

    @property
    def sample_note(self) -> str:
        return ", in a sample of the units" if self.is_sample else ""

    def describe(self, assignment: Assignment) -> str:
        """Each variant's repeated rows, for a message."""
        return self.counts.describe(assignment) + self.sample_note


def blanks_check(assignment: Assignment, columns: Sequence[Blanks]) -> Check:
    """Check that blanks bias no metric. `columns` are the summed columns that have any."""
    p_values = holm([blanks.counts.p_value(assignment) for blanks in columns])
    findings = [_blanks_finding(assignment, *each) for each in zip(columns, p_values, strict=True)]
    return merge_findings(BLANKS, findings, "No column that a metric sums has a blank.")


def _blanks_finding(assignment: Assignment, blanks: Blanks, p_value: float) -> Finding:
    metric, counts = blanks.metric, blanks.counts
    treated_as = "are left out" if blanks.meaning == "unmeasured" else "count as 0"
    rows = counts.describe(assignment)
    summary = f"In {metric}, {blanks.column!r} is blank on {rows}, which {treated_as}."
    gap = f" The variants differ in blanks (p = {p_value:.2g})." if p_value < FAIL_LEVEL else ""
    if blanks.meaning == "unmeasured" and gap:
        caution = "If the lost values are unlike the others, the effect is biased."
        return Finding(metric, "warn", f"{summary}{gap} {caution}")
    # A column that is mostly blank, such as an amount in a log of all events, is blank by design.
    is_sparse = (min_share := min(counts.shares(assignment))) > MOSTLY_BLANK
    skews_a_ratio = blanks.is_ratio and min_share > FEW_BLANKS and not is_sparse
    if blanks.meaning or not (gap or skews_a_ratio):
        return Finding(metric, "pass", summary)
    cure = (
        "Give the metric `blank: unmeasured` if a blank means that nothing was measured, or "
        "`blank: zero` if it means 0."
    )
    return Finding(metric, "fail" if gap and not is_sparse else "warn", f"{summary}{gap} {cure}")


def repeats_check(assignment: Assignment, repeats: Repeats | None) -> Check:
    """Check for retried events in activity without `event_id`.

    `repeats` is None if there was no need to look.
    """
    if not repeats:
        message = "Not needed: every row is taken to be an event of its own."
        return Check(name=REPEATS, status="pass", message=message)
    findings = list(_repeats_findings(assignment, repeats)) if repeats.counts.faulty.any() else []
    return merge_findings(REPEATS, findings, f"No row repeats another{repeats.sample_note}.")


def _repeats_findings(assignment: Assignment, repeats: Repeats) -> Iterator[Finding]:
    counts, setting = repeats.counts, repeats.id_column or "COLUMN"
    summary = f"Repeats of an earlier row make up {repeats.describe(assignment)}."
    cure = (
        f"Set `activity.event_id: {setting}` to count each event once, or `event_id: []` if every "
        "row is an event of its own."
    )
    excess, shares = _excess_ratio(assignment, counts), counts.shares(assignment)
    # Real events share no id, so then no gap in repeats can be the treatment's own effect.
    is_sure = excess > FAIL_EXCESS or (repeats.id_column and np.ptp(shares) > MANY_REPEATS)
    if (is_sure or excess > WARN_EXCESS) and (p_value := counts.p_value(assignment)) < FAIL_LEVEL:
        message = f"{summary} The variants differ in that (p = {p_value:.2g}). {cure}"
        yield from (Finding(m, "fail" if is_sure else "warn", message) for m in repeats.metrics)
    elif repeats.id_column and max(shares) > MANY_REPEATS:
        yield Finding(None, "warn", f"{summary} They have its {setting!r} too. {cure}")
    else:
        yield Finding(None, "pass", f"{summary} Each counts as an event.")


def _excess_ratio(assignment: Assignment, counts: FaultyRows) -> float:
    """The largest share of repeats over the smallest, divided by that variant's growth in events.

    Where rows have only a date, real events look like repeats, and their share grows at most in
    proportion to the number of events.
    """
    groups = _groups(assignment).values()
    distinct = np.array([(counts.rows - counts.faulty)[units].mean() for units in groups])
    shares = np.array(counts.shares(assignment))
    less, *_, more = np.argsort(shares, kind="stable")
    growth = max(1.0, float(safe_divide(distinct[more], distinct[less])))
    if not distinct.all():
        return 1.0
    return float(shares[more] / (growth * shares[less])) if shares[less] else math.inf


def deduplication_check(
    assignment: Assignment, repeats: Repeats | None, rows: int, dropped: int, conflicting: int
) -> Check:
    """Report how many of the activity's `rows` were `dropped` for repeating an `event_id`.

    The `conflicting` rows differed from the row that was kept, so they may be no repeats at all.
    `repeats` is None if nothing was dropped.
    """
    message = f"Dropped {n_of(dropped, 'row')} with an `event_id` that an earlier row has."
    if repeats:
        message += f" In the experiment that is {repeats.describe(assignment)}."
    if not conflicting:
        return Check(name=REPEATS, status="pass", message=message)
    message += (
        f" {conflicting:,} of them had another unit or other values than that row. If they are "
        "events of their own, list more columns, as in `event_id: [order_id, line]`."
    )
    is_many = conflicting > MANY_CONFLICTS * rows
    return Check(name=REPEATS, status="fail" if is_many else "warn", message=message)

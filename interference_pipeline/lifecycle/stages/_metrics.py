"""A metric as the activity's reader sees it: what is added up, and how totals become its values."""

from collections.abc import Sequence

from interference_pipeline.arrays import Floats
from interference_pipeline.choices import Aggregate, MetricBlank
from interference_pipeline.inference.metric_values import MetricValues
from interference_pipeline.inputs.interpret.measures import Measure
from interference_pipeline.inputs.type.filters import where_conditions
from interference_pipeline.record import Record, omitted_if
from interference_pipeline.spec import Denominator, Experiment, Where

PER_DAY = ("daily_mean", "count")
"""The aggregates that add up rows, and are divided by the window's days."""


class MetricDefinition(Record):
    """A metric's settings without `cap` and `floor`, which change no unit's totals."""

    column: str
    per: str | Denominator | None
    aggregate: Aggregate
    unit: str | None = omitted_if(None)
    where: Where = omitted_if({})
    blank: MetricBlank | None = omitted_if(None)

    @property
    def terms(self) -> list[Denominator]:
        """The numerator and, for a ratio, the denominator, each with all of its settings."""
        numerator = Denominator(column=self.column, aggregate=self.aggregate, where=self.where)
        if isinstance(self.per, Denominator):
            where = numerator.where if self.per.where is None else self.per.where
            return [numerator, self.per.model_copy(update={"where": where})]
        if self.per:
            return [numerator, numerator.model_copy(update={"column": self.per})]
        if self.blank == "unmeasured":
            # The mean of the values that were measured.
            return [numerator, numerator.model_copy(update={"aggregate": "count"})]
        return [numerator]

    @property
    def measures(self) -> list[Measure]:
        """What is totalled for the numerator and for any denominator."""
        return [
            Measure(
                term.column,
                "sum" if term.aggregate == "daily_mean" else term.aggregate,
                self.unit,
                where_conditions(term.where or {}),
                self._must_be_measured(term),
            )
            for term in self.terms
        ]

    @property
    def counts_each_row(self) -> bool:
        """Whether a repeated row would change the metric."""
        return any(term.aggregate in PER_DAY for term in self.terms)

    @property
    def grows_with_the_days(self) -> bool:
        """Whether a longer window gives another value though nothing else changes."""
        return any(term.aggregate not in PER_DAY for term in self.terms)

    def values(self, totals: Sequence[Floats], days: int) -> MetricValues:
        """The metric by unit, from each measure's totals in a window of so many days."""
        # Both sides of a ratio are divided by the days, or neither is.
        divisor = 1 if self.grows_with_the_days else days
        return MetricValues(
            *(
                (total > 0).astype(float) if term.aggregate == "any" else total / divisor
                for term, total in zip(self.terms, totals, strict=True)
            )
        )

    def _must_be_measured(self, term: Denominator) -> tuple[str, ...]:
        """The columns in which a blank leaves a row out of this term."""
        if self.blank != "unmeasured":
            return ()
        # A term with a `where` of its own is about other rows.
        return tuple(sorted({other.column for other in self.terms if other.where == term.where}))


def metric_definitions(spec: Experiment) -> dict[str, MetricDefinition]:
    """The metrics sorted by name, since their order changes no unit's totals."""
    return {
        name: MetricDefinition.model_validate(metric, from_attributes=True)
        for name, metric in sorted(spec.metrics.items())
    }

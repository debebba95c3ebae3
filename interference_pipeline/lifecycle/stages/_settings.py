"""The parts of an experiment file that several stages depend on."""

from typing import Self

from interference_pipeline.choices import Randomization
from interference_pipeline.lifecycle.run import resolved_design
from interference_pipeline.record import Record, SparseRecord, omitted_if
from interference_pipeline.spec import Design, Experiment


class DesignPart(SparseRecord):
    """Some of the settings under `design`. An edit to the others outdates no version."""

    @classmethod
    def of(cls, spec: Experiment) -> Self:
        return cls.model_validate(resolved_design(spec), from_attributes=True)

    def as_design(self) -> Design:
        """These settings as a whole `Design`, with defaults for the rest."""
        return Design.model_validate(self.model_dump())


class Shares(DesignPart):
    """The settings of the draw: the shares that are enrolled, in the unit arm and treated."""

    sample: float
    unit_arm: float
    unit_sample: float
    treated: float
    randomization: Randomization
    variants: dict[str, float] = omitted_if({})


class StratifiedShares(Shares):
    strata: int | None


class Winsorizing(Record):
    """The quantiles at which one metric is winsorized."""

    name: str
    cap: float | None
    floor: float | None = omitted_if(None)


def winsorizing_of(spec: Experiment) -> list[Winsorizing]:
    """Each metric's cap and floor, with the primary metric first."""
    return [
        Winsorizing(name=name, cap=metric.cap, floor=metric.floor)
        for name, metric in spec.metrics.items()
    ]

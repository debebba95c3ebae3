"""What a plan says: the design to use, what it detects by length, and what else would help."""

import datetime as dt
from typing import Any, Literal

from interference_pipeline.choices import Test
from interference_pipeline.networks.stats import Drift
from interference_pipeline.record import Record
from interference_pipeline.simulation.launch_power import LaunchPower

LONGEST_WEEKS = 12
"""The longest experiment that a plan proposes."""
CLEAR_CHANGE = 0.1
"""A smaller relative gain is not worth advising."""
AdviceKind = Literal["longer", "covariates", "cap", "trigger", "enrol", "metric", "by_cluster"]


class Option(Record):
    """One design that was tried."""

    clusters: int
    clusters_from: str | None
    """The attribute that gives the clusters, or `clusters_file`; None if they are computed."""
    unit_arm: float
    rho_c: float
    launch: LaunchPower | None
    """None if the design gives no launch effect."""
    draws: int
    """The number of draws behind that figure. A design that was clearly behind got few."""
    is_current: bool
    """Whether this is the design that the file has now."""


class Detectable(Record):
    """The smallest effects that are detected with 80% power after so many days."""

    days: int
    launch: LaunchPower | None
    spillover: float | None
    """By the plan's test, in the metric's units. None if the design cannot measure spillover."""
    relative_spillover: float | None
    """`spillover` as a share of the metric's mean."""
    is_extrapolated: bool
    """Whether the history was too short to measure so many days."""


class Gain(Record):
    """By how much a change lowers the detectable launch effect."""

    share: float
    """The share by which that effect falls; negative if it rises."""
    std_error: float
    """The share's sampling error, from the draws."""

    @property
    def is_clear(self) -> bool:
        return abs(self.share) >= max(CLEAR_CHANGE, 2 * self.std_error)


class Advice(Record):
    """One change, and what it was measured to gain."""

    kind: AdviceKind
    gain: Gain
    settings: dict[str, Any]
    """The change, as settings of the experiment's file by their dotted names.

    For another metric it is `primary`, with the name of the metric to list first.
    """


class Plan(Record):
    """The best design that was found for an experiment."""

    best: Option
    gain: Gain | None
    """What the best design gains on the file's own; None if it is the file's own."""
    test: Test
    detects: Detectable
    """What the best design detects at the planned length."""
    by_length: list[Detectable]
    """The same by length; empty if the history cannot show how the noise falls."""
    settings: dict[str, Any]
    """The settings that give the best design, to take the place of the same keys in the file."""
    advice: list[Advice]
    """What else would help, with the largest gain first."""
    by_cluster: Advice | None
    """What a test by cluster would gain, at the price of Δ′."""
    options: list[Option]
    metric: str | None
    """The primary metric; None if the figures are in standard deviations of made-up noise."""
    first_day: dt.date | None
    """The past days that stood in for the experiment, as does `last_day`."""
    last_day: dt.date | None
    target: float | None
    """The launch effect that was to be detected, in the metric's units, if one was given."""
    trigger_rate: float | None
    """The share of units that were taken to reach the feature, if one was given."""
    no_history: str | None
    """Why the figures rest on made-up noise, if they do."""
    drift: Drift | None
    """For a graph from a log: how such clusters did on days held out."""

"""Designs tried on past outcomes by the real analysis, with most draws spent on the best of them.

A closed form under the linear model will not do. It misses what the fit pays for not knowing the
spillover's shape, which differs severalfold between designs.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from interference_pipeline.arrays import Floats
from interference_pipeline.inference.estimands import ESTIMATORS
from interference_pipeline.inference.global_effect.exposure import MAX_DRAWS
from interference_pipeline.inference.metric_fit import MetricFit
from interference_pipeline.inference.outcomes import Untestable
from interference_pipeline.inference.result import Interval
from interference_pipeline.networks.base import Network
from interference_pipeline.progress import track
from interference_pipeline.simulation.effects import AddedEffects
from interference_pipeline.simulation.launch_power import LaunchPower
from interference_pipeline.simulation.past import PastDesign
from interference_pipeline.simulation.plan import Gain

TIE = 1.05
"""Designs tie if their detectable launch effects are within this factor of the smallest."""
SPREAD = 0.17
"""How much one draw's standard error varies, as a share of its mean, on public and made-up logs."""
DRAWS_PER_DESIGN, FULL_EFFORT_UNITS = 8, 20_000
"""A race has so many draws for each design up to so many units, and fewer above."""
FEWEST_REDRAWS, REDRAWN_ENTRIES = 32, 1_000_000
"""On a large network, a trial's fit makes do with fewer redraws than the analysis."""


@dataclass
class Trial:
    """One design's launch effects in the draws so far. Trials share the draws' numbers."""

    tried: PastDesign
    effects: AddedEffects = field(default_factory=AddedEffects)
    first_draw: int = 0
    launches: list[Interval | None] = field(default_factory=list)

    def run(self, draws: int = 1) -> "Trial":
        """Analyze so many more draws."""
        for _ in range(draws):
            self.launches.append(self._launch_in(self.first_draw + len(self.launches)))
        return self

    @property
    def launch(self) -> LaunchPower | None:
        """The mean precision; None unless most draws gave a launch effect."""
        launches = list(filter(None, self.launches))
        has_enough = 2 * len(launches) > len(self.launches)
        return LaunchPower.of(launches, self.tried.past.mean) if has_enough else None

    @property
    def detectable(self) -> float:
        return self.launch.detectable if self.launch else math.inf

    @property
    def log_margins(self) -> Floats:
        """By draw, the log of half the interval's width; NaN if the draw gave none."""
        return np.log([i.high - i.estimate if i else math.nan for i in self.launches])

    def _launch_in(self, number: int) -> Interval | None:
        if not (experiment := self.tried.draw(number)):
            return None
        past = self.tried.past
        redraws = int(np.clip(REDRAWN_ENTRIES // past.network.units, FEWEST_REDRAWS, MAX_DRAWS))
        outcomes = past.with_effects(self.effects, experiment.assignment)
        try:
            fit = MetricFit(replace(experiment, most_draws=redraws), outcomes)
        except Untestable:
            return None
        if not fit.model:
            return ESTIMATORS["launch"](fit)
        # The spillover's shape and the doubts, which would double the time, are not needed.
        launch = fit.model.launch(None, fit.plain_difference)
        return fit.intervals.plain(launch.effect if launch else None)


def gain(before: Trial, after: Trial) -> Gain | None:
    """How far the detectable launch effect falls, from two trials of as many draws.

    Each effect is taken as a share of its own metric's mean. None if either trial has none.
    """
    old, new = before.launch, after.launch
    if not (old and new):
        return None
    ratio = new.detectable / old.detectable
    if old.relative and new.relative:
        ratio = new.relative / old.relative
    changes = after.log_margins - before.log_margins
    changes = changes[~np.isnan(changes)]
    spread = float(changes.std(ddof=1)) if len(changes) > 2 else SPREAD * math.sqrt(2)
    return Gain(share=1 - ratio, std_error=ratio * spread / math.sqrt(max(1, len(changes))))


def affordable(network: Network, draws: int) -> int:
    """So many draws on a small network. A large one gets fewer, as they cost more."""
    return max(1, min(draws, round(draws * FULL_EFFORT_UNITS / network.pass_cost)))


def race(trials: Sequence[Trial], step: str) -> None:
    """Run the trials by turns, and stop running each as soon as it is clearly behind."""
    running, turn = list(trials), list[Trial]()
    draws_each = affordable(trials[0].tried.past.network, DRAWS_PER_DESIGN)
    for _ in track(range(draws_each * len(trials)), step):
        if not turn:
            done = len(running[0].launches)
            running = _still_in_the_race(running) if done >= min(2, draws_each) else running
            if done and (len(running) < 2 or done >= 1.5 * draws_each):
                return
            turn = running[::-1]
        turn.pop().run()


def _still_in_the_race(trials: list[Trial]) -> list[Trial]:
    """The trials, of equally many draws, that are within two standard errors of the best."""
    margins = np.array([trial.log_margins for trial in trials])
    margins, draws = margins[~np.isnan(margins).any(axis=1)], margins.shape[1]
    spread = margins.var(axis=1, ddof=1).mean() ** 0.5 if draws > 1 and len(margins) else 0
    limit = math.exp(2 * max(SPREAD, spread) * math.sqrt(2 / draws))
    best = min(trial.detectable for trial in trials)
    return [trial for trial in trials if trial.launch and trial.detectable <= limit * best]

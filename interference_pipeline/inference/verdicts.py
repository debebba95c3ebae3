"""Verdicts that allow for several metrics and several looks."""

from collections.abc import Sequence

from interference_pipeline.inference.conclusion import with_conclusion
from interference_pipeline.inference.estimate import holm
from interference_pipeline.inference.result import Check, Result, Verdict

EARLY_ALARM_BUDGET = 0.001


def early_alarm_level(look: int, planned_days: int) -> float:
    """The level of the k-th interim look: 0.001·L/((L + k − 1)(L + k)), for L planned days.

    The series adds up to 0.001, so the budget holds however many looks late data or a later end
    brings, and however they are correlated.
    """
    return EARLY_ALARM_BUDGET * planned_days / ((planned_days + look - 1) * (planned_days + look))


def verdict_of(p_value: float | None, alpha: float) -> Verdict:
    if p_value is None:
        return "untestable"
    return "detected" if p_value <= alpha else "not_detected"


def correct_for_multiplicity(
    results: dict[str, Result], alarm_level: float | None = None, checks: Sequence[Check] = ()
) -> dict[str, Result]:
    """Give the final verdicts: the first metric stands alone, and the rest get Holm's correction.

    With an `alarm_level` the look is interim: no metric has a verdict, but the first may raise an
    early alarm. `checks` are the experiment's, which bear on the conclusions.
    """
    primary = next(iter(results))
    p_values = _corrected({name: r.verdict_p_value for name, r in results.items()})
    of_ramps = _corrected({name: r.ramp.p_value if r.ramp else None for name, r in results.items()})

    def judged(name: str, result: Result) -> Result:
        p_value = p_values.get(name)
        verdict = verdict_of(p_value, result.alpha)
        if alarm_level is not None:
            alarm = name == primary and verdict_of(p_value, alarm_level) == "detected"
            verdict = "early_alarm" if alarm else "interim"
        update: dict[str, object] = {"verdict": verdict, "verdict_p_value": p_value}
        if result.ramp and name in of_ramps:
            moved = of_ramps[name] <= result.alpha if alarm_level is None else None
            judgement = {"p_value": of_ramps[name], "moved": moved}
            update["ramp"] = result.ramp.model_copy(update=judgement)
        return with_conclusion(
            result.model_copy(update=update), [c for c in checks if c.bears_on(name)]
        )

    return {name: judged(name, r) if r.effects else r for name, r in results.items()}


def _corrected(p_values: dict[str, float | None]) -> dict[str, float]:
    known = {name: p_value for name, p_value in p_values.items() if p_value is not None}
    others = [name for name in list(p_values)[1:] if name in known]
    return known | dict(zip(others, holm([known[name] for name in others]), strict=True))

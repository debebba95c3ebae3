"""Verdicts across metrics and across looks."""

from collections.abc import Sequence

from interference_pipeline.inference.conclusion import concluded
from interference_pipeline.inference.estimates import holm
from interference_pipeline.inference.result import Check, Result, Verdict

EARLY_ALARM_BUDGET = 0.001


def early_alarm_level(look: int, planned_days: int) -> float:
    """The level of the k-th interim look: 0.001·L/((L + k − 1)(L + k)), for L planned days.

    The series adds up to 0.001, so the budget holds however many looks late data or a later end
    brings, and however they are correlated.
    """
    return EARLY_ALARM_BUDGET * planned_days / ((planned_days + look - 1) * (planned_days + look))


def judge(
    results: dict[str, Result], alarm_level: float | None = None, checks: Sequence[Check] = ()
) -> dict[str, Result]:
    """The first metric stands alone and the others get Holm's correction.

    With an alarm level the look is interim: no metric has a verdict, but the first may raise the
    alarm.
    """
    primary = next(iter(results))
    p_values = {n: r.verdict_p_value for n, r in results.items() if r.verdict_p_value is not None}
    others = [name for name in p_values if name != primary]
    p_values |= dict(zip(others, holm([p_values[name] for name in others]), strict=True))

    def verdict(name: str) -> Verdict:
        if alarm_level is None:
            return "detected" if p_values[name] <= results[name].alpha else "not_detected"
        return "early_alarm" if name == primary and p_values[name] <= alarm_level else "interim"

    return results | {
        name: concluded(
            results[name].model_copy(update={"verdict": verdict(name), "verdict_p_value": p}),
            checks,
        )
        for name, p in p_values.items()
    }

"""Final results that were announced earlier, so that a different one can say what it replaces."""

from collections.abc import Sequence

from interference_pipeline.inference.look import EarlierResult, Look
from interference_pipeline.inference.result import Result
from interference_pipeline.lifecycle.run import RunContext
from interference_pipeline.report.labels import launch_answer, verdict_label
from interference_pipeline.spec import ActivitySource
from interference_pipeline.warehouse.store import LogEntry
from interference_pipeline.warehouse.versions import SOURCE, Json, Version

TEST, OUTCOMES, FINALS_SETTING = "interference_test", "outcomes", "earlier_finals"


def stored_looks(run: RunContext) -> list[tuple[LogEntry, Version, Look]]:
    """Every result of the experiment that is still stored, oldest first."""
    versions = ((entry, run.store.find(TEST, entry.version)) for entry in run.store.log(TEST))
    return [(entry, v, Look.model_validate(v.facts)) for entry, v in versions if v]


def earlier_finals(
    run: RunContext, inputs: dict[str, str | None], settings: Json
) -> list[EarlierResult]:
    """For each answer that the primary metric has had, its last final result; oldest first.

    The latest results are left out if they have these `inputs` and `settings`, because they are the
    very result that is being made.
    """
    looks = stored_looks(run)
    while looks and _is_made_from(looks[-1][1], inputs, settings):
        looks.pop()
    by_answer: dict[object, EarlierResult] = {}
    for entry, version, look in looks:
        metric, result = look.primary
        if look.status == "final" and metric == run.spec.primary:
            earlier = EarlierResult(
                version=version.id,
                made_on=entry.at.date(),
                through=look.through,
                verdict=result.verdict,
                conclusion=result.conclusion,
                launch=launch_answer(result),
                summary=verdict_label(result),
                activity=_other_activity(run, version),
                decision=look.decision,
                shipped_variant=result.shipped_variant,
            )
            decided = earlier.decision, earlier.shipped_variant
            key = earlier.verdict, earlier.conclusion, earlier.launch, decided
            by_answer.pop(key, None)
            by_answer[key] = earlier
    return list(by_answer.values())


def replaced_by(result: Result, earlier: Sequence[EarlierResult]) -> EarlierResult | None:
    """The latest of the earlier results that gave another answer than `result`, if any did."""

    def differs(other: EarlierResult) -> bool:
        if other.verdict != result.verdict or other.decision not in (None, result.decision):
            return True
        if other.shipped_variant != result.shipped_variant:
            return True
        # The first release drew no conclusion, so only its verdict can be compared.
        answers = result.conclusion, launch_answer(result)
        return other.conclusion is not None and answers != (other.conclusion, other.launch)

    return next(filter(differs, reversed(earlier)), None)


def _is_made_from(version: Version, inputs: dict[str, str | None], settings: Json) -> bool:
    """Whether the version has these inputs and settings, its own list of earlier finals aside."""
    manifest = version.manifest
    others = {key: value for key, value in manifest.settings.items() if key != FINALS_SETTING}
    return manifest.inputs == inputs and others == settings


def _other_activity(run: RunContext, version: Version) -> str | None:
    """The source that a result was read from, if the experiment file now names another."""
    outcomes = run.store.find(OUTCOMES, version.manifest.inputs[OUTCOMES])
    if not (outcomes and run.spec.activity):
        return None
    name = ActivitySource.model_validate(outcomes.manifest.settings[SOURCE]).name
    return name if name != run.spec.activity.name else None

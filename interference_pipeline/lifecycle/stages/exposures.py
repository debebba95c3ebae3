"""The exposure log: what the platform served, compared with what was drawn."""

import datetime as dt
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa

from interference_pipeline.arrays import Bools, Ints
from interference_pipeline.checks import newcomers
from interference_pipeline.checks.serving import ExposureLog as ServedVariants
from interference_pipeline.checks.serving import serving_checks
from interference_pipeline.checks.triggers import why_unusable
from interference_pipeline.choices import Trigger
from interference_pipeline.design.cells import CONTROL, TREATMENT
from interference_pipeline.errors import InputError, NotReady
from interference_pipeline.inference.result import Check
from interference_pipeline.inputs.days import Window
from interference_pipeline.inputs.interpret.exposure_log import ExposureLog
from interference_pipeline.lifecycle import related_experiments, tables
from interference_pipeline.lifecycle.run import RunContext
from interference_pipeline.lifecycle.stage import StageContext, UserSource
from interference_pipeline.lifecycle.stages import arm_assignments, outcomes
from interference_pipeline.lifecycle.upstream import SharedStage, upstream_version
from interference_pipeline.record import Record, omitted_if
from interference_pipeline.spec import ExposureSource
from interference_pipeline.texts import text_array
from interference_pipeline.warehouse.versions import UpstreamVersion, Version

EXPOSURE_LOG = UserSource(
    "exposure_log",
    "Your platform's log of who was served what, in an experiment that names one.",
    lambda spec: [spec.exposures],
)
NEWCOMERS = "newcomers"
"""The table of the newcomers that were served one variant, with that variant."""


class Settings(Record):
    source: ExposureSource
    start: dt.date | None = None
    """`start` and `end` are None only in versions from before the log's dates were read."""
    end: dt.date | None = None
    known_gaps: list[dt.date] = []
    trigger: Trigger = omitted_if("off")
    newcomer_shares: dict[str, float] = omitted_if({})
    """With `newcomers: true`: each variant's share, with which they are to be randomized."""


class Facts(Record):
    checks: list[Check]
    doubts: list[str] = omitted_if([])
    """Warnings about what may have been misread."""


def _settings(run: RunContext) -> Settings:
    assert run.spec.exposures
    if not run.store.latest(outcomes.STAGE.name):
        # Before the first day, a log that is missing or empty is no fault.
        raise NotReady(f"{run.name} has no outcomes yet, so its exposure log can wait too.")
    spec = run.spec
    run.spec.exposures.require_labels_for(list(spec.design.variant_shares))
    source = spec.with_date_settings(run.spec.exposures)
    return Settings(
        source=source,
        start=spec.start,
        end=spec.end,
        known_gaps=spec.known_gaps,
        trigger=spec.analysis.trigger,
        newcomer_shares=spec.design.variant_shares if spec.analysis.newcomers else {},
    )


def _last_phase(run: RunContext) -> list[UpstreamVersion]:
    """The ramp's last assignment, unless the log's dates keep later phases' exposures out."""
    is_dated = run.spec.exposures and run.spec.exposures.date
    if is_dated and not related_experiments.overrun_of_next_phase(run):
        return []
    later = related_experiments.later_phases(run.name, related_experiments.launched_others(run))
    return [upstream_version(run.home, name, arm_assignments.STAGE.name) for name in later[-1:]]


def _build(context: StageContext[Settings]) -> Facts:
    version = context.input(arm_assignments.STAGE).version
    ids = tables.unit_ids(version)
    settings = context.settings
    assert settings.start and settings.end
    window = Window(settings.start, settings.end)
    assignment, totals = tables.assignment_of(version), context.engine.totals
    variants = assignment.variants
    log = ExposureLog(
        context.reader, settings.source, totals, window, settings.known_gaps, variants
    )
    exposures, note = log.by_unit(ids)
    saw, triggered = exposures.saw.copy(), np.asarray(exposures.saw.any(axis=0))
    columns = {"saw_treatment": saw[TREATMENT:].any(axis=0), "saw_control": saw[CONTROL]}
    context.draft.write("exposures", pa.table({"unit_id": ids} | columns))
    context.draft.notes.append(note)
    if settings.trigger != "off" and (problem := why_unusable(assignment, triggered)):
        raise InputError(
            f"{log.table.name}: `trigger: {settings.trigger}` cannot use this exposure log. "
            f"{problem} Log those too, or set `trigger: off`."
        )
    for phase in map(tables.assignment_of, context.upstream.values()):
        # The log may hold units that a later phase has rightly treated.
        later = np.flatnonzero(~assignment.taking_part & (phase.variant >= TREATMENT))
        saw[phase.variant[later], later] = False
    checks = serving_checks(
        assignment,
        replace(exposures, saw=saw),
        lambda units: ids.take(units).to_pylist(),
        log.advice_on_dates,
        settings.trigger,
        has_newcomers=bool(settings.newcomer_shares),
    )
    if shares := settings.newcomer_shares:
        context.draft.write(NEWCOMERS, _newcomers_table(exposures, variants))
        checks += newcomers.newcomer_checks(exposures.unknown_saw, {v: shares[v] for v in variants})
    return Facts(checks=checks, doubts=log.table.warnings("The exposure log"))


def _newcomers_table(log: ServedVariants, variants: Sequence[str]) -> pa.Table:
    saw_one = log.unknown_saw.sum(axis=0) == 1
    variant = text_array(variants).take(log.unknown_saw.argmax(axis=0))
    return pa.table({"unit_id": text_array(log.unknown_ids), "variant": variant}).filter(saw_one)


def newcomer_variants(version: Version, variants: Sequence[str]) -> Ints:
    """By newcomer: the code of the variant that it was served."""
    return tables.codes_of(version.read(NEWCOMERS, ["variant"])["variant"], variants)


def triggered_units(version: Version) -> Bools:
    """By unit: whether the log has it, in any variant."""
    return np.asarray(
        tables.column(version, "saw_treatment") | tables.column(version, "saw_control")
    )


STAGE = SharedStage(
    name="exposures",
    description="A row per unit: the variants that it saw. Needed only with an exposure log.",
    progress_label="Reading the exposure log",
    group="analysis",
    revision=5,
    reads=[arm_assignments.STAGE],
    sources=[EXPOSURE_LOG],
    is_needed=lambda spec: spec.exposures is not None,
    reads_upstream=_last_phase,
    settings_model=Settings,
    facts_model=Facts,
    settings=_settings,
    build=_build,
    columns={
        "saw_treatment": "Whether the log has it in any variant but the control.",
        "saw_control": "Whether the log has it in control.",
    },
    checks={
        "served_as_assigned": "No unit was served a variant other than the one drawn.",
        "served_one_variant": "No unit was served more than one variant.",
        "exposure_rates": (
            "No sample ratio mismatch: exposure rates do not differ between variants or arms, and "
            "no cell is missing."
        ),
        "units_exposed": "At least half of the units were exposed, unless a trigger is used.",
        "exposed_units_known": "Every exposed id is in the design, unless newcomers are analyzed.",
        "exposure_rows_usable": "Every row's variant is one of the design's.",
    }
    | newcomers.CHECKS,
)

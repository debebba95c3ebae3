"""The page: of the design and, once there is one, of the result."""

import datetime as dt
from collections.abc import Mapping

from interference_pipeline.inference.result import Interval
from interference_pipeline.lifecycle import kin, tables
from interference_pipeline.lifecycle.follow_up import follow_up, follow_up_name
from interference_pipeline.lifecycle.loans import on_the_same_clusters
from interference_pipeline.lifecycle.run import Run
from interference_pipeline.lifecycle.stage import AnyStage, Stage, Work
from interference_pipeline.lifecycle.stages import (
    arm_assignments,
    balanced_clusters,
    baseline_activity,
    graph_snapshot,
    interference_test,
    outcomes,
    pre_period_balance,
    strata,
)
from interference_pipeline.lifecycle.stages._room import room_of
from interference_pipeline.record import Record, omitted_if
from interference_pipeline.report.dossier import DayMean, DesignFacts, Dossier, FollowUp
from interference_pipeline.report.names import has_one_arm, is_by_cluster
from interference_pipeline.simulation.planning import is_hopeless
from interference_pipeline.spec import Experiment
from interference_pipeline.warehouse.versions import Json, Version

PAGE, FOLLOW_UP = "report.html", "follow-up.yaml"
DESCRIBED: list[AnyStage] = [
    graph_snapshot.STAGE,
    baseline_activity.STAGE,
    balanced_clusters.STAGE,
    strata.STAGE,
    arm_assignments.STAGE,
    pre_period_balance.STAGE,
]


class Settings(Record):
    name: str
    experiment: Json
    launched: str | None
    forced: bool
    looks: dict[str, Interval]
    """Copied from the earlier results, so that the page can be made again from its manifest."""
    follow_up: FollowUp | None = omitted_if(None)


class Facts(Record):
    """Its files are all that there is."""


def _settings(run: Run) -> Settings:
    test, looks = interference_test.STAGE, {}
    for entry in run.store.log(test.name):
        if version := run.store.find(test.name, entry.version):
            look = test.stored(version).facts
            name, result = look.primary
            shown = getattr(result.effects, "launch" if has_one_arm(result) else "delta", None)
            if name == run.spec.primary and shown:
                looks[str(look.through)] = shown
    return Settings(
        name=run.name,
        experiment=_settings_shown(run.spec),
        launched=str(run.launch.at.date()) if run.launch else None,
        forced=bool(run.launch and run.launch.forced),
        looks=dict(sorted(looks.items())),
        follow_up=_follow_up(run),
    )


def _follow_up(run: Run) -> FollowUp | None:
    if not (version := run.store.current(interference_test.STAGE.name)):
        return None
    result = interference_test.STAGE.stored(version).facts.primary[1]
    if result.conclusion != "biased" or is_by_cluster(result):
        return None
    if run.home.store(follow_up_name(run.name)).is_launched:
        return None
    users = on_the_same_clusters(run.home, [run.name, *kin.to_keep_apart_from(run)])
    room = room_of({loan.experiment: run.home.open_upstream(loan) for loan in users}, None)
    return follow_up(run.name, run.spec, room.clusters, int(room.free.sum()))


def _settings_shown(spec: Experiment) -> Json:
    """Defaults too, except the reader's, which say nothing about the experiment."""
    sources = {"graph", "activity", "exposures"}
    given = spec.model_dump(mode="json", include=sources, exclude_unset=True)
    return given | spec.model_dump(mode="json", exclude=sources, exclude_none=True)


def _build(work: Work[Settings]) -> Facts:
    # Loaded here because it brings matplotlib with it, which `status` should not wait for.
    from interference_pipeline.report.page import render_page

    settings, test = work.settings, work.optional_input(interference_test.STAGE)
    clusters = work.input(balanced_clusters.STAGE).version
    versions = {name: version.id for name, version in work.inputs.items()}
    dossier = Dossier(
        name=settings.name,
        experiment=settings.experiment,
        launched=settings.launched,
        forced=settings.forced,
        looks=settings.looks,
        design=design_facts(work.inputs),
        sizes=tables.column(clusters, "units", "clusters").tolist(),
        balance=pre_period_balance.comparisons_of(work.input(pre_period_balance.STAGE).version),
        look=test.facts if test else None,
        by_day=_by_day(work, test.facts.primary[0]) if test else [],
        versions=test.version.manifest.inputs | versions if test else versions,
        follow_up=settings.follow_up,
    )
    if settings.follow_up:
        work.draft.write_page(FOLLOW_UP, settings.follow_up.text)
    work.draft.write_page(PAGE, render_page(dossier))
    return Facts()


def _by_day(work: Work[Settings], metric: str) -> list[DayMean]:
    """None from outcomes that an earlier method made, or that the result does not rest on."""
    measured, test = work.input(outcomes.STAGE).version, work.inputs[interference_test.STAGE.name]
    if outcomes.BY_DAY not in measured.tables or measured.id not in test.manifest.inputs.values():
        return []
    rows = measured.read(outcomes.BY_DAY).to_pylist()
    return [DayMean.model_validate(row) for row in rows if row["metric"] == metric]


def design_facts(versions: Mapping[str, Version]) -> DesignFacts:
    """From a version of each of the DESCRIBED stages, by name."""
    graph = graph_snapshot.STAGE.among(versions).facts
    measured = baseline_activity.STAGE.among(versions)
    baseline = measured.facts
    clusters = balanced_clusters.STAGE.among(versions).facts
    assignment = arm_assignments.STAGE.among(versions)
    balance = pre_period_balance.STAGE.among(versions)
    metrics = balance.settings.metrics
    return DesignFacts(
        version=assignment.version.id,
        graph=graph,
        clusters=clusters,
        strata=strata.STAGE.among(versions).facts.strata,
        cells=assignment.facts,
        metric=metrics[0].name if metrics and baseline.metrics else None,
        power=balance.facts.power,
        test=balance.settings.analysis.test,
        alpha=balance.settings.analysis.alpha,
        hopeless=is_hopeless(balance.facts.power, balance.settings.analysis.test),
        assumptions=balance.facts.assumptions,
        checks=balance.facts.checks + baseline.checks,
        warnings=[
            *graph.doubts(measured.settings.start),
            *baseline.doubts,
            *baseline.warnings,
            *clusters.warnings,
            *balance.facts.warnings,
        ],
        notes=clusters.notes,
        lineage=_lineage(assignment.facts, measured.settings.start),
    )


def _lineage(drawn: arm_assignments.Facts, first_start: dt.date) -> list[str]:
    lines = []
    if drawn.phases:
        added = sum(map(sum, drawn.by_arm.values())) - drawn.units_kept
        new = f"{added:,} more, in strata that count apart" if added else "nobody new"
        lines.append(
            f"It follows {drawn.phases[-1]}, whose {drawn.units_kept:,} units keep their variants, "
            f"and enrols {new}. Its baseline is from before the first phase began on "
            f"{first_start}, and the older that gets, the less it adjusts for."
        )
    if drawn.apart_from:
        lines.append(f"It shares its clustering with {', '.join(drawn.apart_from)}, but no unit.")
    return lines


STAGE = Stage(
    name="report",
    description="One HTML page: the design and its power, and once there is a result, the verdict.",
    doing="Writing the report",
    phase="report",
    revision=6,
    reads=DESCRIBED,
    reads_if_made=[outcomes.STAGE, interference_test.STAGE],
    settings_model=Settings,
    facts_model=Facts,
    settings=_settings,
    build=_build,
)

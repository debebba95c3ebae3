"""The page: of the design and, once there is one, of the result."""

from collections.abc import Mapping

from interference_pipeline.inference.result import Interval
from interference_pipeline.lifecycle import tables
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
from interference_pipeline.record import Record
from interference_pipeline.report.dossier import DayMean, DesignFacts, Dossier
from interference_pipeline.simulation.planning import is_hopeless
from interference_pipeline.spec import Experiment
from interference_pipeline.warehouse.versions import Json, Version

PAGE = "report.html"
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


class Facts(Record):
    """The page is all that there is."""


def _settings(run: Run) -> Settings:
    test, looks = interference_test.STAGE, {}
    for entry in run.store.log(test.name):
        if version := run.store.find(test.name, entry.version):
            look = test.stored(version).facts
            name, result = look.primary
            if name == run.spec.primary and result.effects and result.effects.delta:
                looks[str(look.through)] = result.effects.delta
    return Settings(
        name=run.name,
        experiment=_settings_shown(run.spec),
        launched=str(run.launch.at.date()) if run.launch else None,
        forced=bool(run.launch and run.launch.forced),
        looks=dict(sorted(looks.items())),
    )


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
    )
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
    )


STAGE = Stage(
    name="report",
    description="One HTML page: the design and its power, and once there is a result, the verdict.",
    doing="Writing the report",
    phase="report",
    revision=3,
    reads=DESCRIBED,
    reads_if_made=[outcomes.STAGE, interference_test.STAGE],
    settings_model=Settings,
    facts_model=Facts,
    settings=_settings,
    build=_build,
)

"""The report's page, which shows the design and, once there is one, the result."""

import datetime as dt
from collections.abc import Mapping

from interference_pipeline.inference.result import Interval, main_rows
from interference_pipeline.lifecycle import related_experiments, tables
from interference_pipeline.lifecycle.earlier_results import stored_looks
from interference_pipeline.lifecycle.follow_up import follow_up, follow_up_name
from interference_pipeline.lifecycle.run import RunContext
from interference_pipeline.lifecycle.stage import AnyStage, Stage, StageContext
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
from interference_pipeline.lifecycle.upstream import available_clusters, on_the_same_clusters
from interference_pipeline.record import Record, omitted_if
from interference_pipeline.report.data import DayMean, DesignFacts, FollowUp, ReportData
from interference_pipeline.report.labels import has_one_arm, is_by_cluster
from interference_pipeline.simulation.planning import is_underpowered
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
"""The stages that the report's account of the design is made from."""


class Settings(Record):
    name: str
    experiment: Json
    launched: str | None
    forced: bool
    looks: dict[str, Interval]
    """Each look's main effect, copied here so that the page can be made again from its manifest."""
    follow_up: FollowUp | None = omitted_if(None)


class Facts(Record):
    """The report has no figures of its own, only its files."""


def _settings(run: RunContext) -> Settings:
    looks = {}
    stored = [(*look.primary, look) for _, _, look in stored_looks(run)]
    for name, result, look in stored:
        # The plot follows the variant that is the best now.
        result = result.other_variants.get(stored[-1][1].variant, result)
        effect = main_rows(result.estimates).get("launch" if has_one_arm(result) else "delta")
        if name == run.spec.primary and effect:
            looks[str(look.through)] = effect.interval
    return Settings(
        name=run.name,
        experiment=_settings_shown(run.spec),
        launched=str(run.launch.at.date()) if run.launch else None,
        forced=bool(run.launch and run.launch.forced),
        looks=dict(sorted(looks.items())),
        follow_up=_follow_up(run),
    )


def _follow_up(run: RunContext) -> FollowUp | None:
    """The test by cluster that a biased result advises, unless that test is launched already."""
    if not (version := run.store.current(interference_test.STAGE.name)):
        return None
    result = interference_test.STAGE.stored(version).facts.primary[1]
    if result.conclusion != "biased" or is_by_cluster(result):
        return None
    if run.home.store(follow_up_name(run.name)).is_launched:
        return None
    upstream = on_the_same_clusters(run.home, [run.name, *related_experiments.names_to_avoid(run)])
    assignments = {read.experiment: run.home.open_upstream(read) for read in upstream}
    available = available_clusters(assignments, None)
    return follow_up(run.name, run.spec, available.clusters, int(available.free.sum()))


def _settings_shown(spec: Experiment) -> Json:
    """The settings for the page: with their defaults, except for how the sources are read."""
    sources = {"graph", "activity", "exposures", "attributes"}
    source_settings = spec.model_dump(mode="json", include=sources, exclude_unset=True)
    return source_settings | spec.model_dump(mode="json", exclude=sources, exclude_none=True)


def _build(context: StageContext[Settings]) -> Facts:
    # Loaded here because it brings matplotlib with it, which `status` should not wait for.
    from interference_pipeline.report.page import render_page

    settings, test = context.settings, context.optional_input(interference_test.STAGE)
    clusters = context.input(balanced_clusters.STAGE).version
    versions = {name: version.id for name, version in context.inputs.items()}
    data = ReportData(
        name=settings.name,
        experiment=settings.experiment,
        launched=settings.launched,
        forced=settings.forced,
        looks=settings.looks,
        design=design_facts(context.inputs),
        sizes=tables.column(clusters, "units", "clusters").tolist(),
        balance=pre_period_balance.comparisons_of(context.input(pre_period_balance.STAGE).version),
        look=test.facts if test else None,
        by_day=_by_day(context, test.facts.primary[0]) if test else [],
        versions=test.version.manifest.inputs | versions if test else versions,
        follow_up=settings.follow_up,
    )
    if settings.follow_up:
        context.draft.write_page(FOLLOW_UP, settings.follow_up.text)
    context.draft.write_page(PAGE, render_page(data))
    return Facts()


def _by_day(context: StageContext[Settings], metric: str) -> list[DayMean]:
    """The metric by day; empty if the stored outcomes lack it, or are not the result's input."""
    version = context.input(outcomes.STAGE).version
    test = context.inputs[interference_test.STAGE.name]
    if outcomes.BY_DAY not in version.tables or version.id not in test.manifest.inputs.values():
        return []
    rows = version.read(outcomes.BY_DAY).to_pylist()
    return [DayMean.model_validate(row) for row in rows if row["metric"] == metric]


def design_facts(versions: Mapping[str, Version]) -> DesignFacts:
    """What the report says of the design, from a version of each DESCRIBED stage by name."""
    graph = graph_snapshot.STAGE.among(versions).facts
    activity = baseline_activity.STAGE.among(versions)
    baseline, first_start = activity.facts, activity.settings.start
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
        alpha=balance.settings.analysis.alpha / (len(assignment.facts.by_variant) - 1),
        hopeless=is_underpowered(balance.facts.power, balance.settings.analysis.test),
        assumptions=balance.facts.assumptions,
        checks=balance.facts.checks + baseline.checks,
        warnings=[
            *graph.read_warnings(first_start),
            *filter(None, [graph.direction_advice]),
            *baseline.doubts,
            *baseline.warnings,
            *clusters.warnings,
            *balance.facts.warnings,
        ],
        notes=clusters.notes,
        lineage=_lineage(assignment.facts, first_start),
    )


def _lineage(assignment: arm_assignments.Facts, first_start: dt.date) -> list[str]:
    """Sentences on what the design takes from other experiments."""
    lines = []
    if assignment.phases:
        new_units = sum(map(sum, assignment.by_arm.values())) - assignment.units_kept
        enrolment = f"{new_units:,} more, in strata that count apart" if new_units else "nobody new"
        lines.append(
            f"It follows {assignment.phases[-1]}, whose {assignment.units_kept:,} units keep their "
            f"variants, and enrols {enrolment}. Its baseline is from before the first phase began "
            f"on {first_start}, and the older that gets, the less it adjusts for."
        )
    if assignment.apart_from:
        lines.append(
            f"It shares its clustering with {', '.join(assignment.apart_from)}, but no unit."
        )
    return lines


STAGE = Stage(
    name="report",
    description="One HTML page: the design and its power, and later the result and the decision.",
    progress_label="Writing the report",
    group="report",
    revision=13,
    reads=DESCRIBED,
    reads_if_made=[outcomes.STAGE, interference_test.STAGE],
    settings_model=Settings,
    facts_model=Facts,
    settings=_settings,
    build=_build,
)

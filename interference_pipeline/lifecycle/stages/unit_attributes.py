"""What is known of each unit before the start, copied so that a launch can freeze it."""

import pyarrow as pa

from interference_pipeline.errors import InputError, suggest
from interference_pipeline.inference.segmentation import Attribute
from interference_pipeline.inputs.interpret.attributes import as_attribute, read_attributes
from interference_pipeline.lifecycle import tables
from interference_pipeline.lifecycle.run import RunContext
from interference_pipeline.lifecycle.stage import StageContext, StageOutput, UserSource
from interference_pipeline.lifecycle.stages import graph_snapshot
from interference_pipeline.lifecycle.upstream import SharedStage
from interference_pipeline.record import Record
from interference_pipeline.spec import UnitsSource

ATTRIBUTES = UserSource(
    "attributes",
    "Your table of what is known of each unit beforehand, in an experiment that names one.",
    lambda spec: [spec.attributes],
    may_go_after_launch=True,
)

RESERVED = ("unit_id", "experiment", "version", "filename")
"""The names of columns that the stored table, or its view in SQL, has already."""


class Settings(Record):
    source: UnitsSource
    required: list[str]
    """The columns that the analysis names, so that a fault in one shows before the launch."""


class Facts(Record):
    attributes: list[str]
    """The names of the attributes that were kept, in the order of the table's columns."""
    problems: dict[str, str]
    """By name, why each other column was left out."""
    units_without_row: int
    doubts: list[str]
    """Warnings about what may have been misread."""


def _settings(run: RunContext) -> Settings:
    assert run.spec.attributes
    return Settings(
        source=run.spec.attributes, required=list(run.spec.analysis.required_attributes)
    )


def _build(context: StageContext[Settings]) -> Facts:
    settings, ids = context.settings, tables.unit_ids(context.input(graph_snapshot.STAGE).version)
    found = read_attributes(context.reader, settings.source, ids, settings.required)
    names = _column_names(list(found.columns))
    context.draft.write(STAGE.name, pa.table([ids, *found.columns.values()], ["unit_id", *names]))
    context.draft.notes += [found.note, *found.warnings]
    return Facts(
        attributes=list(found.columns),
        problems=found.problems,
        units_without_row=found.units_without_row,
        doubts=found.warnings,
    )


def stored_attributes(
    output: StageOutput[Settings, Facts], names: list[str], setting: str = "covariates"
) -> dict[str, Attribute]:
    """The attributes that a `setting` names. Raises InputError for one that was not stored."""
    facts, source = output.facts, output.settings.source
    columns = dict(zip(facts.attributes, _column_names(facts.attributes), strict=True))
    for name in names:
        if name not in columns:
            reason = facts.problems.get(name) or suggest(name, facts.attributes)
            raise InputError(
                f"`analysis.{setting}` names {name!r}, which is not among the attributes that "
                f"were stored from {source.name} before the launch. {reason}"
            )
    rows = output.version.read(columns=[columns[name] for name in names])
    return {name: as_attribute(rows[columns[name]]) for name in names}


def _column_names(attributes: list[str]) -> list[str]:
    """The attributes' names, made to differ from RESERVED and each other in more than case."""
    taken, names = {*RESERVED}, []
    for name in attributes:
        while name.lower() in taken:
            name += "_"
        taken.add(name.lower())
        names.append(name)
    return names


STAGE: SharedStage[Settings, Facts] = SharedStage(
    name="unit_attributes",
    description=(
        "A row per unit, and a column for each of its attributes. Needed only with `attributes`."
    ),
    progress_label="Reading the attributes",
    group="design",
    revision=1,
    reads=[graph_snapshot.STAGE],
    sources=[ATTRIBUTES],
    is_needed=lambda spec: spec.attributes is not None,
    # By a ramp's later phase, treatment may have changed the attributes.
    is_copied=lambda spec: spec.design.follows is not None,
    settings_model=Settings,
    facts_model=Facts,
    settings=_settings,
    build=_build,
)

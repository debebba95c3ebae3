"""An experiment that was run elsewhere, as a table with a row per unit."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from interference_pipeline.arrays import Array, Bools, Floats, Ints
from interference_pipeline.choices import Blank
from interference_pipeline.design.assignment import Assignment
from interference_pipeline.design.cells import CLUSTER_ARM, OUTSIDE, TREATMENT, UNIT_ARM
from interference_pipeline.errors import InputError, n_of, preview
from interference_pipeline.inputs.columns.ids import (
    id_array,
    id_sql,
    positions,
    require_distinct,
    require_overlap,
    require_sound,
    require_sound_labels,
)
from interference_pipeline.inputs.columns.nulls import is_suspect
from interference_pipeline.inputs.columns.numbers import Number, number
from interference_pipeline.inputs.columns.oddities import near_misses, require_no_marker, review_ids
from interference_pipeline.inputs.table import Column, Table
from interference_pipeline.inputs.tables.edges import NamedGraph
from interference_pipeline.inputs.tables.lists import number_labels
from interference_pipeline.inputs.tables.variants import NAME_THEM, coded, read_variants
from interference_pipeline.networks.base import Network

MOST_ABSENT = 0.1
LAYOUT = ("unit_id", "cluster_id", "stratum", "arm", "variant")
ARMS = {"unit": UNIT_ARM, "cluster": CLUSTER_ARM, "outside": OUTSIDE}
FILL_OR_LEAVE = (
    "If those units did nothing, write 0. If their outcome was not measured, pass --blank "
    'unmeasured (`blank="unmeasured"` in Python): a 0 in its place could make up a finding.'
)


@dataclass(frozen=True)
class Columns:
    """What to take from the table, besides the columns whose names are fixed."""

    outcomes: Sequence[str]
    baselines: Sequence[str] = ()
    stratum: str | None = None
    treatment: str | None = None
    control: str | None = None
    blank: Blank = "error"


@dataclass(frozen=True)
class Finished:
    """Units are in the order of their ids, so that the order of rows cannot matter."""

    name: str
    ids: pa.Array
    served: Assignment
    unmeasured: Bools
    """The units that have a variant but no outcome."""
    listed: Bools
    """The table's own units."""
    has_arms: bool
    has_clusters: bool
    stratum_names: list[str]
    values: dict[str, Floats]
    notes: list[str]
    warnings: Sequence[str] = ()
    is_partly_unknown: bool = False
    """Whether the graph lacks many of its units."""

    def on(self, named: NamedGraph) -> tuple["Finished", Network]:
        """Both over the same units. The graph's other units stand outside, untreated."""
        at, known = positions(self.ids, named.ids), len(named.ids)
        require_overlap(self.name, self.ids, named.ids, at)
        absent = at < 0
        at[absent] = known + np.arange(absent.sum())
        graph = named.graph.with_isolated(int(absent.sum()))

        def placed(values: Array, elsewhere: float) -> Array:
            everyone = np.full(graph.units, elsewhere, dtype=values.dtype)
            everyone[at] = values
            return everyone

        served = Assignment(
            placed(self.served.cluster, len(self.served.arm)),
            np.append(self.served.stratum, 0),
            np.append(self.served.arm, np.int8(OUTSIDE)),
            placed(self.served.variant, OUTSIDE),
        )
        note = (
            f"Matched {(~absent).sum():,} of the table's {len(at):,} units to the graph; the rest "
            f"have no ties. The graph's other {known - (~absent).sum():,} units count as "
            "untreated."
        )
        ids = pa.concat_arrays([named.ids, self.ids.filter(absent)])
        values = {name: placed(column, 0) for name, column in self.values.items()}
        doubt = (
            f"{absent.mean():.0%} of the table's units are not in the graph, so any spillover to "
            "them goes unseen. Check that both have the same ids."
        )
        notes = [*self.notes, *named.notes, note]
        unknown = bool(absent.mean() > MOST_ABSENT)
        near = [f"{self.name}: {miss}" for miss in near_misses(self.ids.filter(absent), named.ids)]
        warnings = [*self.warnings, *named.warnings, *near]
        both = replace(
            self,
            ids=ids,
            served=served,
            unmeasured=placed(self.unmeasured, False),
            listed=placed(self.listed, False),
            values=values,
            notes=notes,
            warnings=[*warnings, doubt] if unknown else warnings,
            is_partly_unknown=unknown,
        )
        return both, graph


def read_finished(table: Table, columns: Columns, *, with_graph: bool) -> Finished:
    """A table without `arm` is read as all unit arm. Its clusters may yet show otherwise."""
    unit, variant = table.required("unit_id"), table.required("variant")
    arm = _arm_column(table, with_graph)
    cluster = table.required("cluster_id") if arm else table.find("cluster_id")
    stratum = table.column(columns.stratum, "stratum") if columns.stratum else table.find("stratum")
    numbers = {n: number(table, table.column(n)) for n in (*columns.outcomes, *columns.baselines)}
    arm_code = coded(table, arm, ARMS) if arm else str(UNIT_ARM)
    sampled = f"coalesce({arm_code} <> {OUTSIDE}, true)"
    variants = read_variants(table, variant, sampled, columns.treatment, columns.control)
    # As columns of their own they are worked out once, however often they are used.
    labelled, (arm_code, variant_code) = _with_columns(table, [arm_code, variants.sql])
    variant_code = f"case when {arm_code} = {OUTSIDE} then {OUTSIDE} else {variant_code} end"
    inside = f"({variant_code} <> {OUTSIDE})"
    fields = {
        "id": id_sql(table, unit),
        "cluster": id_sql(table, cluster or unit),
        "stratum": _stratum_sql(table, stratum) if stratum else "'all'",
        "arm": f"case when {inside} then {arm_code} else {OUTSIDE} end",
        "variant": variant_code,
    }
    needs = [
        _Need(unit, f"{fields['id']} is null", "an id"),
        _Need(arm, f"{arm_code} is null", "unit, cluster or outside"),
        _Need(variant, f"{variant_code} is null", "treatment or control", NAME_THEM),
        _Need(cluster, f"{fields['cluster']} is null and {inside}", "a cluster"),
        _Need(stratum, f"{fields['stratum']} is null and {inside}", "a stratum"),
    ]
    blank = " or ".join(_no_value(numbers[name]) for name in columns.outcomes)
    fields["unmeasured"] = f"({inside} and ({blank}))" if columns.blank == "unmeasured" else "false"
    measured = f"({inside} and not {fields['unmeasured']})"
    for at, parsed in enumerate(numbers.values()):
        fields[f"v{at}"] = f"case when {measured} then {parsed.value}::double else 0 end"
    unusable = " or ".join(f"{parsed.bad} or {parsed.blank}" for parsed in numbers.values())
    faults = [*(need.faulty for need in needs if need.column), f"({unusable}) and {measured}"]
    fields["faulty"] = " or ".join(f"({fault})" for fault in faults)
    selected = ", ".join(f"{sql} as {name}" for name, sql in fields.items())
    rows = labelled.run(f"select {selected} from input order by 1")
    if pc.any(rows["faulty"]).as_py():
        for need in needs:
            need.require(labelled)
        for name, parsed in numbers.items():
            if bad := _rows(labelled, f"{parsed.bad} and {measured}"):
                raise InputError(parsed.complaint(labelled, bad, measured))
            cure = FILL_OR_LEAVE if name in columns.outcomes else "Fill them in, as with its mean."
            empty = f"{parsed.blank} and {measured}"
            _Need(parsed.column, empty, "a number", cure, variant_code).require(labelled)
    ids = id_array(rows["id"])
    require_sound(table, [unit], ids)
    require_distinct(table, unit, ids)
    review_ids(table, [unit], ids)
    if cluster:
        sizes = pc.value_counts(
            id_array(rows["cluster"]).filter(pc.not_equal(rows["arm"], OUTSIDE).combine_chunks())
        )
        require_sound_labels(table, cluster, sizes.field(0))
        require_no_marker(table, [cluster], sizes.field(0), sizes.field(1).to_numpy(), "cluster")
    served, stratum_names = _assignment(table, rows)
    unmeasured = rows["unmeasured"].to_numpy()
    used = [column for column in (unit, cluster, stratum, arm, variant) if column]
    notes = [table.summary(len(ids), used + [parsed.column for parsed in numbers.values()])]
    if not (served.taking_part & ~unmeasured).any():
        raise InputError(f"{table.name}: no unit has an outcome. Name the column that holds it.")
    if unmeasured.any():
        notes.append(
            f"Found no outcome for {n_of(int(unmeasured.sum()), 'unit')}. They are not analyzed, "
            "but their variants still reach the others."
        )
    return Finished(
        name=table.name,
        ids=ids,
        served=served,
        unmeasured=unmeasured,
        listed=np.ones(len(ids), bool),
        has_arms=arm is not None,
        has_clusters=cluster is not None,
        stratum_names=stratum_names,
        values={name: rows[f"v{at}"].to_numpy() for at, name in enumerate(numbers)},
        notes=notes,
        warnings=[*table.warnings(), *variants.warnings],
    )


def _stratum_sql(table: Table, column: Column) -> str:
    """A ramp's waves are often dates."""
    is_date = column.type.startswith(("DATE", "TIMESTAMP"))
    return f"{column.sql}::varchar" if is_date else id_sql(table, column)


def _no_value(parsed: Number) -> str:
    """Blank, or as R, pandas and databases write a blank."""
    marked = is_suspect(f"trim({parsed.column.sql}::varchar)", in_any_case=True)
    return f"(({parsed.blank}) or {marked})"


def _arm_column(table: Table, with_graph: bool) -> Column | None:
    if not (arm := table.find("arm")) and not (with_graph or table.find("cluster_id")):
        raise InputError(
            f"{table.name}: there is no column 'arm'. Δ′ needs {', '.join(LAYOUT)}, and a test by "
            "cluster needs cluster_id. To screen an ordinary A/B test with the neighbour test, "
            "give the graph too."
        )
    return arm


def _assignment(table: Table, rows: pa.Table) -> tuple[Assignment, list[str]]:
    arm, variant = (rows[name].to_numpy().astype(np.int8) for name in ("arm", "variant"))
    if not (inside := arm != OUTSIDE).any():
        raise InputError(
            f"{table.name}: no unit takes part. Give rows whose arm is unit or cluster."
        )
    cluster, cluster_names = number_labels(id_array(rows["cluster"]).fill_null(""))
    stratum, stratum_names = number_labels(id_array(rows["stratum"]).filter(inside))

    def of_cluster(values: Ints, among: Bools, default: int, problem: str) -> Ints:
        found = np.full(len(cluster_names), default, dtype=values.dtype)
        found[cluster[among]] = values
        if len(mixed := np.unique(cluster[among][found[cluster[among]] != values])):
            raise InputError(
                f"{table.name}: cluster {preview(cluster_names[c] for c in mixed)} {problem}."
            )
        return found

    arms = of_cluster(arm[inside], inside, OUTSIDE, "is in both arms. Give each cluster one arm")
    strata = of_cluster(
        stratum, inside, 0, "is in two strata. Give each cluster one stratum, or an id of its own"
    )
    whole = arm == CLUSTER_ARM
    of_cluster(
        variant[whole],
        whole,
        OUTSIDE,
        "is in the cluster arm but has both variants. Give the variant that was drawn for it",
    )
    return Assignment(cluster, strata, arms, variant), stratum_names


def _rows(table: Table, condition: str) -> int:
    return int(table.run(f"select count(*) as n from input where {condition}")["n"][0].as_py())


def _with_columns(table: Table, values: list[str]) -> tuple[Table, list[str]]:
    """The table with more columns, and the SQL for each."""
    own = [f"c{at}" for at in range(len(table.names) + len(values))]
    wider = table.selecting([*own[: len(table.names)], *values], table.names, table.types)
    return wider, own[len(table.names) :]


@dataclass(frozen=True)
class _Need:
    column: Column | None
    faulty: str
    needed: str
    cure: str = "Correct those rows."
    variant: str | None = None

    def require(self, table: Table) -> None:
        if self.column and (rows := _rows(table, self.faulty)):
            place, value = table.first(self.faulty, self.column)
            found, split = f"has {value!r}" if value else "is blank or NaN", ""
            if self.variant:
                treated = _rows(table, f"{self.faulty} and {self.variant} = {TREATMENT}")
                split = f": {treated:,} in treatment, {rows - treated:,} in control"
            raise InputError(
                f"{place}: column {self.column.name!r} {found} where it needs "
                f"{self.needed} ({n_of(rows, 'such row')} in all{split}). {self.cure}"
            )

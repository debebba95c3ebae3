"""An experiment that was run elsewhere, as a table with a row per unit."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from interference_pipeline.arrays import Array, Bools, Floats, Ints
from interference_pipeline.design.assignment import Assignment
from interference_pipeline.design.cells import CLUSTER_ARM, CONTROL, OUTSIDE, TREATMENT, UNIT_ARM
from interference_pipeline.errors import InputError, count, some
from interference_pipeline.graph.adjacency import MemoryGraph
from interference_pipeline.inputs.columns.ids import (
    id_array,
    id_sql,
    positions,
    require_distinct,
    require_overlap,
    require_sound,
)
from interference_pipeline.inputs.columns.numbers import number
from interference_pipeline.inputs.table import Column, Table
from interference_pipeline.inputs.tables.edges import NamedGraph
from interference_pipeline.inputs.tables.lists import number_labels

MOST_ABSENT = 0.1
LAYOUT = ("unit_id", "cluster_id", "stratum", "arm", "variant")
ARMS = {"unit": UNIT_ARM, "cluster": CLUSTER_ARM, "outside": OUTSIDE}
VARIANTS = {"treatment": TREATMENT, "control": CONTROL, "treated": TREATMENT}
VARIANTS |= {"1": TREATMENT, "0": CONTROL, "true": TREATMENT, "false": CONTROL}


@dataclass(frozen=True)
class Finished:
    """Units are in the order of their ids, so that the order of rows cannot matter."""

    name: str
    ids: pa.Array
    drawn: Assignment
    stratum_names: list[str]
    values: dict[str, Floats]
    notes: list[str]
    warnings: Sequence[str] = ()

    def on(self, named: NamedGraph) -> tuple["Finished", MemoryGraph]:
        """Both over the same units. The graph's other units stand outside, untreated."""
        at, known = positions(self.ids, named.ids), len(named.ids)
        require_overlap(self.name, self.ids, named.ids, at)
        absent = at < 0
        at[absent] = known + np.arange(absent.sum())
        whole = named.graph.whole
        degree = np.append(named.graph.degree, np.zeros(absent.sum(), int))

        def placed(values: Array, elsewhere: float) -> Array:
            everyone = np.full(len(degree), elsewhere, dtype=values.dtype)
            everyone[at] = values
            return everyone

        drawn = Assignment(
            placed(self.drawn.cluster, len(self.drawn.arm)),
            np.append(self.drawn.stratum, 0),
            np.append(self.drawn.arm, np.int8(OUTSIDE)),
            placed(self.drawn.variant, OUTSIDE),
        )
        note = (
            f"Matched {(~absent).sum():,} of the table's {len(at):,} units to the graph; the rest "
            f"have no neighbours. The graph's other {known - (~absent).sum():,} units count as "
            "untreated."
        )
        ids = pa.concat_arrays([named.ids, self.ids.filter(absent)])
        values = {name: placed(column, 0) for name, column in self.values.items()}
        doubt = (
            f"{absent.mean():.0%} of the table's units are not in the graph, so any spillover to "
            "them goes unseen. Check that both have the same ids."
        )
        notes = [*self.notes, *named.notes, note]
        warnings = [doubt] if absent.mean() > MOST_ABSENT else []
        both = Finished(self.name, ids, drawn, self.stratum_names, values, notes, warnings)
        return both, MemoryGraph.from_lists(degree, whole.neighbours, whole.weights)


def read_finished(table: Table, numeric: list[str], *, with_graph: bool) -> Finished:
    """With a graph, a table without `arm` is an ordinary A/B test: all of it is the unit arm."""
    unit, variant = table.required("unit_id"), table.required("variant")
    arm = _arm_column(table, with_graph)
    cluster, stratum = table.required("cluster_id") if arm else unit, table.find("stratum")
    inside = f"coalesce({_coded(table, arm, ARMS)} <> {OUTSIDE}, true)" if arm else "true"
    numbers = {name: number(table, table.column(name)) for name in numeric}
    fields = {
        "id": id_sql(table, unit),
        "cluster": id_sql(table, cluster),
        "stratum": id_sql(table, stratum) if stratum else "'all'",
        "arm": _coded(table, arm, ARMS) if arm else str(UNIT_ARM),
        "variant": f"case when {inside} then {_coded(table, variant, VARIANTS)} else {OUTSIDE} end",
    }
    _require(table, unit, f"{fields['id']} is null", "an id")
    _require(table, arm, f"{fields['arm']} is null", "unit, cluster or outside")
    _require(table, variant, f"{fields['variant']} is null", "treatment or control")
    _require(table, cluster, f"{fields['cluster']} is null and {inside}", "a cluster")
    _require(table, stratum, f"{fields['stratum']} is null and {inside}", "a stratum")
    for at, column in enumerate(numbers.values()):
        if bad := _rows(table, f"{column.bad} and {inside}"):
            raise InputError(column.complaint(table, bad, inside))
        _require(
            table, column.column, f"{column.blank} and {inside}", "a number", fields["variant"]
        )
        fields[f"v{at}"] = f"case when {inside} then {column.value}::double else 0 end"
    selected = ", ".join(f"{sql} as {name}" for name, sql in fields.items())
    rows = table.run(f"select {selected} from input order by 1")
    ids = id_array(rows["id"])
    require_sound(table, [unit], ids)
    require_distinct(table, unit, ids)
    values = {name: rows[f"v{at}"].to_numpy() for at, name in enumerate(numbers)}
    used = [column for column in (unit, arm and cluster, stratum, arm, variant) if column]
    used += [parsed.column for parsed in numbers.values()]
    return Finished(
        table.name, ids, *_assignment(table, rows), values, [table.summary(len(ids), used)]
    )


def _arm_column(table: Table, with_graph: bool) -> Column | None:
    if not (arm := table.find("arm")) and not with_graph:
        raise InputError(
            f"{table.name}: there is no column 'arm'. Δ′ needs {', '.join(LAYOUT)}; to screen an "
            "ordinary A/B test with the neighbour test, give the graph too."
        )
    if not arm and table.find("cluster_id"):
        raise InputError(
            f"{table.name}: it has 'cluster_id' but no 'arm'. Add `arm` (unit or cluster) to say "
            "how each cluster was randomized, or drop 'cluster_id' from an ordinary A/B test."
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
                f"{table.name}: cluster {some(cluster_names[c] for c in mixed)} {problem}."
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


def _coded(table: Table, column: Column, codes: dict[str, int]) -> str:
    cases = " ".join(f"when '{label}' then {code}" for label, code in codes.items())
    return rf"case regexp_replace(lower(trim({id_sql(table, column)})), '\.0$', '') {cases} end"


def _rows(table: Table, condition: str) -> int:
    return int(table.run(f"select count(*) as n from input where {condition}")["n"][0].as_py())


def _require(
    table: Table, column: Column | None, faulty: str, needed: str, variant: str | None = None
) -> None:
    if column and (rows := _rows(table, faulty)):
        place, value = table.first(faulty, column)
        found = f"has {value!r}" if value else "is blank or NaN"
        split, cure = "", "Correct those rows."
        if variant:
            treated = _rows(table, f"{faulty} and {variant} = {TREATMENT}")
            split = f": {treated:,} in treatment, {rows - treated:,} in control"
            cure = (
                "Dropping them could bias the test. Fill them in, with 0 if the unit did nothing."
            )
        raise InputError(
            f"{place}: column {column.name!r} {found} where it needs "
            f"{needed} ({count(rows, 'such row')} in all{split}). {cure}"
        )

"""An exposure log reduced to which variants each unit saw."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from interference_pipeline.arrays import Bools
from interference_pipeline.errors import InputError, count, some
from interference_pipeline.inputs.columns.ids import id_array, id_sql, positions, require_sound
from interference_pipeline.inputs.formats.base import Portion
from interference_pipeline.inputs.reader import Reader
from interference_pipeline.inputs.sql import literal
from interference_pipeline.inputs.totals import Totals
from interference_pipeline.spec import ExposureSource


@dataclass(frozen=True)
class Exposures:
    saw_treatment: Bools
    saw_control: Bools
    strangers: list[str]
    note: str


def read_exposures(
    reader: Reader, source: ExposureSource, units: pa.Array, totals: Totals
) -> Exposures:
    table = reader.open(source, [source.unit, source.variant], portion=Portion())
    unit, variant = table.column(source.unit, "unit"), table.column(source.variant, "variant")
    label = f"lower(coalesce({id_sql(table, variant)}, ''))"
    treatment, control = (
        f"{label} in ({', '.join(literal(name.lower()) for name in names)})"
        for names in (source.treatment, source.control)
    )
    found = totals(
        table,
        f"select {id_sql(table, unit)} as id, count(*) as n, count_if({treatment})::bigint as "
        f"treatment, count_if({control})::bigint as control from input group by all",
        ["id"],
    )
    rows, treated, controls = (
        int(found[name].to_numpy().sum()) for name in ("n", "treatment", "control")
    )
    if unlabelled := rows - treated - controls:
        place, value = table.first(f"not ({treatment} or {control})", variant)
        raise InputError(
            f"{place}: the variant {value!r} is none of "
            f"{some([*source.treatment, *source.control])} ({count(unlabelled, 'such row')} in "
            "all). List it under `treatment` or `control`, or pick this experiment's rows with "
            "`where`."
        )
    found = found.filter(pc.is_valid(found["id"]))
    ids = id_array(found["id"])
    require_sound(table, [unit], ids)
    at = positions(ids, units, as_typed=source.ids == "text")
    saw = [
        np.bincount(at[(at >= 0) & (found[name].to_numpy() > 0)], minlength=len(units)) > 0
        for name in ("treatment", "control")
    ]
    note = (
        f"{table.summary(rows, [unit, variant])} Rows dropped: empty ids "
        f"{rows - found['n'].to_numpy().sum():,}."
    )
    if source.where and not rows:
        note += " No row matches `where`: check its values."
    note = " ".join([note, *table.warnings("The exposure log")])
    return Exposures(saw[0], saw[1], ids.filter(at < 0).sort().to_pylist(), note)

"""Cutting the units into segments by one attribute, with the small segments pooled."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from interference_pipeline.arrays import Array, Bools, Floats, Ints, dot, safe_divide
from interference_pipeline.design.assignment import Assignment

MAX_SEGMENTS = 10
UNITS_PER_VARIANT, MIN_CLUSTERS = 150, 8
"""A segment needs so many units for each variant, spread over so many clusters in effect."""
MAX_LEVELS = 12
"""Numbers with at most so many different values are categories. Others are cut into thirds."""
OTHER, UNKNOWN = "other", "unknown"
THIRDS = {1: ["all"], 2: ["low", "high"], 3: ["low", "middle", "high"]}


class Attribute(NamedTuple):
    """Something that is known of each unit before the start."""

    values: Array
    """Floats, with NaN for a gap; or integers, which number the `categories`."""
    categories: Sequence[str] = ()
    """The categories' names. A gap's is empty."""


def segments_of(attribute: Attribute, draw: Assignment, *, is_amount: bool) -> dict[str, Bools]:
    """The units of each segment by its label. Only the units that take part are in any.

    The segments owe nothing to who got which variant, so every variant has the same. An amount,
    such as the degree, is cut into thirds however few values it has. Units whose segments are
    too small even together are in none.
    """
    units = np.flatnonzero(draw.taking_part)
    codes, labels = _labelled(attribute.values[units], attribute.categories, is_amount)
    labels = [label or UNKNOWN for label in labels]
    names = list(dict.fromkeys([*labels, OTHER]))
    position = {name: at for at, name in enumerate(names)}
    codes, other = np.array([position[label] for label in labels])[codes], position[OTHER]
    sizes, cluster = np.bincount(codes, minlength=len(names)), draw.cluster[units]

    def is_large(members: Bools) -> bool:
        by_cluster = np.bincount(cluster[members])
        clusters = safe_divide(members.sum() ** 2, dot(by_cluster, by_cluster))
        has_units = members.sum() >= UNITS_PER_VARIANT * len(draw.variants)
        return bool(has_units and clusters >= MIN_CLUSTERS)

    largest = np.argsort(-sizes, kind="stable")[:MAX_SEGMENTS]
    kept = [code for code in largest if code != other and is_large(codes == code)]
    kept = kept[: MAX_SEGMENTS - 1] if sizes[kept].sum() < len(units) else kept
    segment = np.full(draw.units, -1)
    segment[units] = np.where(np.isin(codes, kept), codes, other)
    found = {names[code]: segment == code for code in sorted(kept)}
    pool = segment == other
    return found | {OTHER: pool} if is_large(pool[units]) else found


def _labelled(values: Array, categories: Sequence[str], is_amount: bool) -> tuple[Ints, list[str]]:
    """Each unit's code, and the codes' labels. A gap's label is empty."""
    if categories:
        return values, list(categories)
    known = ~np.isnan(values)
    levels = np.unique(values[known])
    if is_amount or len(levels) > MAX_LEVELS:
        levels = _upper_ends(values[known])
        labels = THIRDS[len(levels)]
    else:
        labels = [f"{level:.15g}" for level in levels]
    return np.where(known, np.searchsorted(levels, values), len(levels)), [*labels, ""]


def _upper_ends(values: Floats) -> Floats:
    """The largest value of each third. If ties fill over a third, the rest is cut in half."""
    first = np.quantile(values, 1 / 3, method="lower")
    if first == values.max() and (values < first).any():
        first = values[values < first].max()
    rest = values[values > first]
    return np.unique([first, *(np.quantile(rest, [0.5, 1], method="lower") if len(rest) else ())])

"""The codes and the names of arms, variants and cells."""

from typing import Literal, TypeVar

from interference_pipeline.arrays import Ints

Code = TypeVar("Code", int, Ints)

OUTSIDE = -1
UNIT_ARM, CLUSTER_ARM = 0, 1
CONTROL, TREATMENT = 0, 1
ARMS, VARIANTS = ("unit", "cluster", "outside"), ("control", "treatment")

Arm = Literal["unit", "cluster"]
BOTH_ARMS: list[Arm] = ["unit", "cluster"]

CELLS = [(arm, variant) for arm in BOTH_ARMS for variant in VARIANTS]
"""The names of each cell's arm and variant, by the cell's code, with two variants."""


def cell_of(arm: Code, variant: Code | int, variants: int = 2) -> Code:
    """The code of a cell, which is one of so many variants in one arm."""
    return variants * arm + variant

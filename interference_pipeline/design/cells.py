"""The codes of arms and variants, and their names."""

from typing import Literal

OUTSIDE = -1
UNIT_ARM, CLUSTER_ARM = 0, 1
CONTROL, TREATMENT = 0, 1
ARMS, VARIANTS = ("unit", "cluster", "outside"), ("control", "treatment")

Arm = Literal["unit", "cluster"]
BOTH_ARMS: list[Arm] = ["unit", "cluster"]

"""Should we ship this feature, given that treating one user may change what others do?

To screen a test that you have already run, start with `analyze`:

    result = ip.analyze("old_test.csv", graph="connections.csv")

To design a test, use `cluster`, `stratify` and `assign`, in that order. For experiments that the
command `interference` runs, `read_result` and `read_asset` read what is stored, and
`dagster_definitions` adds the pipeline to a Dagster project of your own.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from interference_pipeline.errors import InterferenceError

if TYPE_CHECKING:
    from interference_pipeline.api import (
        Clustering,
        ExperimentResult,
        Result,
        analyze,
        assign,
        cluster,
        read_asset,
        read_result,
        stratify,
    )
    from interference_pipeline.orchestration.location import dagster_definitions

__all__ = [
    "Clustering",
    "ExperimentResult",
    "InterferenceError",
    "Result",
    "analyze",
    "assign",
    "cluster",
    "dagster_definitions",
    "read_asset",
    "read_result",
    "stratify",
]


def __getattr__(name: str) -> object:
    """The API loads on first use, so that importing the package, and `--help`, stay quick."""
    if name in __all__:
        module = "orchestration.location" if name == "dagster_definitions" else "api"
        return getattr(import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__

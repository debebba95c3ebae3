"""Does treating one user change what others do, and how wrong does that make an A/B test?"""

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

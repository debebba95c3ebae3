"""The one place that decides which kind of network an experiment has."""

from pathlib import Path

from interference_pipeline.errors import InputError
from interference_pipeline.networks.base import NetworkKind
from interference_pipeline.networks.graph import GraphKind
from interference_pipeline.networks.market import MarketKind
from interference_pipeline.networks.stats import NetworkStats, Sides
from interference_pipeline.spec import Experiment, GraphSource


def kind_of(sides: Sides | None) -> NetworkKind:
    """The kind of a stored network or result, which records the `sides` of a market."""
    return MarketKind(sides) if sides else GraphKind()


def kind_of_stats(stats: NetworkStats) -> NetworkKind:
    """The kind of the network that these statistics describe."""
    return kind_of(stats.market.sides if stats.market else None)


def kind_of_source(source: GraphSource) -> NetworkKind:
    """The kind that an experiment file's `graph` settings ask for."""
    return kind_of(Sides(source=source.source or "", via=source.via) if source.via else None)


def require_supported(spec: Experiment, file: Path) -> None:
    """Refuse an engine or a clustering method that the file's kind of network cannot use."""
    for choice, reason in kind_of_source(spec.graph).unsupported.items():
        if choice in (spec.engine, spec.design.method):
            raise InputError(f"{file}: {reason}")

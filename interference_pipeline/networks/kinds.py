"""The one place that decides which kind of network an experiment has."""

from collections.abc import Sequence
from pathlib import Path

from interference_pipeline.choices import Direction
from interference_pipeline.errors import InputError
from interference_pipeline.networks.base import NetworkKind
from interference_pipeline.networks.directed import DirectedKind
from interference_pipeline.networks.graph import GraphKind
from interference_pipeline.networks.market import MarketKind
from interference_pipeline.networks.stats import DirectedEnds, NetworkStats, Sides
from interference_pipeline.spec import Experiment, GraphSource


def kind_of(sides: Sides | None = None, directed: DirectedEnds | None = None) -> NetworkKind:
    """The kind of a stored network or result, which records a market's or a graph's columns."""
    if directed:
        return DirectedKind(directed)
    return MarketKind(sides) if sides else GraphKind()


def kind_of_stats(stats: NetworkStats, direction: Direction | None = None) -> NetworkKind:
    """The kind of the network that these statistics describe.

    A directed graph is stored alike for every direction, so it can be given another `direction`.
    """
    directed = stats.directed.ends if stats.directed else None
    if directed and direction:
        directed = DirectedEnds.model_validate(dict(directed) | {"direction": direction})
    return kind_of(stats.market.sides if stats.market else None, directed)


def kind_of_source(source: GraphSource, ends: Sequence[str] = ()) -> NetworkKind:
    """The kind that a file's `graph` settings ask for. `ends` name the id columns, once found."""
    first, other = ends or (source.source or "source", source.via or source.target or "target")
    if source.is_directed:
        fields = {"source": first, "target": other, "direction": source.direction}
        return kind_of(directed=DirectedEnds.model_validate(fields))
    return kind_of(Sides(source=first, via=other) if source.via else None)


def require_supported(spec: Experiment, file: Path) -> None:
    """Refuse an engine or a clustering method that the file's kind of network cannot use."""
    for choice, reason in kind_of_source(spec.graph).unsupported.items():
        if choice in (spec.engine, spec.design.method):
            raise InputError(f"{file}: {reason}")

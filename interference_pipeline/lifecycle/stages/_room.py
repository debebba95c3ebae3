"""What the strata and the draw share: the clusters that other experiments leave."""

from interference_pipeline.design.cells import OUTSIDE
from interference_pipeline.design.shared_clusters import AvailableClusters
from interference_pipeline.lifecycle import tables
from interference_pipeline.warehouse.versions import Version


def room_of(assignments: dict[str, Version], follows: str | None) -> AvailableClusters:
    """From the borrowed assignments, by experiment."""
    drawn = {name: tables.assignment_of(version) for name, version in assignments.items()}
    taken = {name: theirs.arm != OUTSIDE for name, theirs in drawn.items() if name != follows}
    return AvailableClusters(drawn.get(follows or ""), taken, len(next(iter(drawn.values())).arm))

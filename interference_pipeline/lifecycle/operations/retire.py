"""Retiring an experiment: it goes out of sight and loses its cache, but no stored version."""

import shutil

from interference_pipeline.lifecycle.operations.status import current_look
from interference_pipeline.lifecycle.run import now
from interference_pipeline.warehouse.home import Home
from interference_pipeline.warehouse.store import RetirementRecord


def retire(home: Home, name: str) -> list[str]:
    """Mark the experiment as retired, and delete its cache. Returns any warnings."""
    home.write_format_file()
    store = home.store(name)
    with store.exclusive():
        if not store.is_retired:
            store.retire(RetirementRecord(at=now()))
        shutil.rmtree(home.cache(name), ignore_errors=True)
    if store.is_launched and not ((look := current_look(store)) and look.status == "final"):
        return [
            f"{name} is launched and has no final result. It will not be analyzed, but your "
            "platform serves its assignment until you stop that there."
        ]
    return []

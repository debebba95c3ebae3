"""One partition per experiment, named after its file."""

import dagster as dg

from interference_pipeline.warehouse.home import Home

NAME = "experiment"
experiments = dg.DynamicPartitionsDefinition(name=NAME)


def register_experiments(instance: dg.DagsterInstance, home: Home) -> list[str]:
    """Add the partitions that are missing, and name them."""
    if new := sorted(set(home.names()) - set(instance.get_dynamic_partitions(NAME))):
        instance.add_dynamic_partitions(NAME, new)
    return new

"""One partition per experiment, named after its file, and which of them are launched."""

from contextlib import suppress

import dagster as dg

from interference_pipeline.errors import InterferenceError
from interference_pipeline.warehouse.home import Home

NAME = "experiment"
LAUNCH = "launch"
experiments = dg.DynamicPartitionsDefinition(name=NAME)


def register_experiments(instance: dg.DagsterInstance, home: Home) -> list[str]:
    """Add the partitions that are missing, and name them."""
    if new := sorted(set(home.names()) - set(instance.get_dynamic_partitions(NAME))):
        instance.add_dynamic_partitions(NAME, new)
    return new


def register_launches(instance: dg.DagsterInstance, home: Home) -> None:
    """Record each launch that the warehouse has and this instance has not seen."""
    seen = instance.get_materialized_partitions(dg.AssetKey(LAUNCH))
    for name in sorted(set(home.names()) - seen):
        # A damaged record is for the experiment's own commands to report.
        with suppress(InterferenceError):
            if launch := home.store(name).launch():
                version = launch.versions["arm_assignments"]
                shown: dict[str, str | bool] = {
                    "version": version,
                    "launched": f"{launch.at:%Y-%m-%d %H:%M} UTC",
                    "forced": launch.forced,
                }
                tags = {"dagster/data_version": version}
                instance.report_runless_asset_event(
                    dg.AssetMaterialization(LAUNCH, partition=name, metadata=shown, tags=tags)
                )

"""Everything that Dagster loads. None of it is global, so it can be merged into any project."""

import os
import re
from collections.abc import Mapping, Sequence

import dagster as dg

from interference_pipeline.errors import InputError, suggest
from interference_pipeline.orchestration import assets, automation, jobs
from interference_pipeline.orchestration.resources import SparkResource, Workspace
from interference_pipeline.orchestration.site import Site
from interference_pipeline.warehouse.home import Home

SOURCES = {
    "graph": "graph",
    "activity": "activity",
    "exposures": "exposure_log",
    "attributes": "attributes",
}
"""The sources' asset names, by their keys in an experiment file."""

Key = str | Sequence[str] | dg.AssetKey | dg.AssetsDefinition | dg.AssetSpec


def dagster_definitions(
    home: str | os.PathLike[str] | None = None,
    *,
    key_prefix: str | Sequence[str] | None = None,
    upstream: Mapping[str, Key] | None = None,
) -> dg.Definitions:
    """The assets, jobs, schedule and sensors of a home, to merge into definitions of your own.

    Args:
        home: The folder of experiments. By default it is INTERFERENCE_HOME, or else ./data.
        key_prefix: What goes before every asset's key and every job's name, so that they cannot
            clash with yours: a list of parts, or one text with `/` between them.
        upstream: The assets of yours that write the sources, under the keys `graph`, `activity`,
            `exposures` and `attributes`. Each is an asset, its spec or its key.

    Returns:
        Dagster definitions, for `dagster.Definitions.merge`.

    Raises:
        InterferenceError: If the prefix has other characters than letters, digits, `_` and `-`,
            or `upstream` has an unknown key.

    Examples:
        >>> defs = dagster_definitions("data", key_prefix="ab")
        >>> defs.resolve_job_def("ab_design_experiment").name
        'ab_design_experiment'
    """
    prefix = tuple(key_prefix.split("/") if isinstance(key_prefix, str) else key_prefix or ())
    if not all(re.fullmatch(r"[A-Za-z0-9_-]+", part) for part in prefix):
        raise InputError(f"key_prefix: {key_prefix!r} is no prefix. Use letters, digits, _ and -.")
    keys = {}
    for source, key in (upstream or {}).items():
        if source not in SOURCES:
            raise InputError(f"upstream: unknown source {source!r}. {suggest(source, SOURCES)}")
        keys[SOURCES[source]] = _asset_key(key)
    path = None if home is None else str(Home.at(home).path)
    return build_definitions(Site(path, prefix, keys, is_embedded=True))


def _asset_key(key: Key) -> dg.AssetKey:
    if isinstance(key, dg.AssetsDefinition | dg.AssetSpec):
        return key.key
    return dg.AssetKey.from_coercible(key.split("/") if isinstance(key, str) else key)


def build_definitions(site: Site) -> dg.Definitions:
    """The assets, checks, jobs, schedule, sensors and resources of a site."""
    spark, cron = SparkResource(), os.environ.get("INTERFERENCE_SCHEDULE") or automation.DAILY
    resources = {
        "workspace": Workspace(path=site.path, spark=spark, defined_at=site),
        "spark": spark,
        # The warehouse stores the assets, so Dagster has no values to keep.
        "no_storage": dg.mem_io_manager,
    }
    return dg.Definitions(
        assets=assets.all_assets(site),
        asset_checks=assets.all_checks(site),
        jobs=jobs.all_jobs(site),
        schedules=[automation.daily_analysis(site, cron)],
        sensors=automation.all_sensors(site),
        resources={site.scoped_name(name): resource for name, resource in resources.items()},
    )

"""Where the Dagster definitions are deployed: on which home, under which names, at which URL."""

import os
import zlib
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import dagster as dg

from interference_pipeline.warehouse import durable
from interference_pipeline.warehouse.home import Home

HOST = "127.0.0.1"
URL_VARIABLE = "INTERFERENCE_REPORTS_URL"
FIRST_PORT, PORTS = 20_000, 10_000
"""The range of ports from which a home's usual port for reports is derived."""


@dataclass(frozen=True)
class Site:
    """One deployment of the definitions, in our own Dagster or embedded in someone's project."""

    path: str | None = None
    """The home's folder. By default it is found anew each time, from the environment."""
    prefix: tuple[str, ...] = ()
    upstream: Mapping[str, dg.AssetKey] = field(default_factory=dict)
    """Other people's assets, by the name of the source that each stands for."""
    is_embedded: bool = False
    """Whether the definitions are merged into another project, where we serve no reports."""
    instance_is_in_home: bool = False
    """Whether Dagster keeps its records in the home, so that neither can outlast the other."""

    @property
    def home(self) -> Home:
        return Home.at(self.path)

    @property
    def reports_url(self) -> str | None:
        return reports_url(self.home, is_served=not self.is_embedded)

    def key(self, asset: str) -> dg.AssetKey:
        """An asset's key: the host's own if it stands for a source, and else ours, prefixed."""
        return self.upstream.get(asset) or dg.AssetKey([*self.prefix, asset])

    def public_name(self, name: str) -> str:
        """The name of a job, a sensor or a schedule, with the site's prefix."""
        return dg.AssetKey([*self.prefix, name]).to_python_identifier().replace("__", "_")

    def scoped_name(self, name: str) -> str:
        """The name of an op, a resource or a set of partitions, kept apart from a host's own."""
        return f"interference_{self.public_name(name)}" if self.is_embedded else name

    @cached_property
    def experiments(self) -> dg.DynamicPartitionsDefinition:
        """The partitions: one for each experiment, named after its file."""
        site = self

        class Experiments(dg.DynamicPartitionsDefinition):
            def has_partition_key(self, partition_key: str, *args: Any, **kwargs: Any) -> bool:
                """Accept an experiment before the sensor has added it. Its first run does that."""
                is_active = partition_key in site.home.active_names()
                return is_active or super().has_partition_key(partition_key, *args, **kwargs)

        return Experiments(name=self.scoped_name("experiment"))


def reports_url(home: Home, *, is_served: bool = True) -> str | None:
    """The URL under which a home's reports are served, or None if nothing is known to serve them.

    It stays the same from one start to the next, since Dagster stores links to it.
    """
    if public_url := os.environ.get(URL_VARIABLE):
        return public_url.rstrip("/")
    return f"http://{HOST}:{usual_port(home)}" if is_served else None


def usual_port(home: Home) -> int:
    """The port on which the reports were last served, or else one derived from the home's path."""
    try:
        return int(_port_file(home).read_text()) % 65_536
    except (OSError, ValueError):
        return FIRST_PORT + zlib.crc32(bytes(home.path)) % PORTS


def save_port(home: Home, port: int) -> None:
    """Remember the reports' port for the next start."""
    durable.write_text(_port_file(home), str(port))


def _port_file(home: Home) -> Path:
    return home.path / "dagster" / "reports.port"

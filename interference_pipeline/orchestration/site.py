"""Where the definitions stand: on which home, and under which names in whose Dagster."""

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
PUBLIC_ADDRESS = "INTERFERENCE_REPORTS_URL"
FIRST_PORT, PORTS = 20_000, 10_000


@dataclass(frozen=True)
class Site:
    path: str | None = None
    """Of the home. By default it is found anew each time, from the environment."""
    prefix: tuple[str, ...] = ()
    upstream: Mapping[str, dg.AssetKey] = field(default_factory=dict)
    """Other people's assets, by the name of the source that each stands for."""
    is_guest: bool = False
    instance_is_in_home: bool = False
    """Whether Dagster keeps its records in the home, so that neither can outlast the other."""

    @property
    def home(self) -> Home:
        return Home.at(self.path)

    @property
    def pages(self) -> str | None:
        return pages_address(self.home, is_served=not self.is_guest)

    def key(self, asset: str) -> dg.AssetKey:
        return self.upstream.get(asset) or dg.AssetKey([*self.prefix, asset])

    def named(self, name: str) -> str:
        """For a job, a sensor or a schedule."""
        return dg.AssetKey([*self.prefix, name]).to_python_identifier().replace("__", "_")

    def private(self, name: str) -> str:
        """For what a host may well have one of too: an op, a resource, a set of partitions."""
        return f"interference_{self.named(name)}" if self.is_guest else name

    @cached_property
    def experiments(self) -> dg.DynamicPartitionsDefinition:
        """One partition for each, named after its file."""
        site = self

        class Experiments(dg.DynamicPartitionsDefinition):
            def has_partition_key(self, partition_key: str, *more: Any, **named: Any) -> bool:
                """Also before the sensor has told Dagster of it. Its first run does that."""
                known = partition_key in site.home.active_names()
                return known or super().has_partition_key(partition_key, *more, **named)

        return Experiments(name=self.private("experiment"))


def pages_address(home: Home, *, is_served: bool = True) -> str | None:
    """None if nothing is known to serve them."""
    if public := os.environ.get(PUBLIC_ADDRESS):
        return public.rstrip("/")
    return f"http://{HOST}:{pages_port(home)}" if is_served else None


def pages_port(home: Home) -> int:
    """The last that was used, or else one that follows from the home's path."""
    try:
        return int(_port_file(home).read_text()) % 65_536
    except (OSError, ValueError):
        return FIRST_PORT + zlib.crc32(bytes(home.path)) % PORTS


def keep_port(home: Home, port: int) -> None:
    durable.write_text(_port_file(home), str(port))


def _port_file(home: Home) -> Path:
    return home.path / "dagster" / "reports.port"

"""The demo's files: a made-up network, its experiment file, and activity with a known truth."""

import datetime as dt

import numpy as np
import pyarrow as pa

from interference_pipeline.arrays import Floats, random_stream
from interference_pipeline.errors import InputError
from interference_pipeline.lifecycle import tables
from interference_pipeline.lifecycle.stages import arm_assignments
from interference_pipeline.networks.graph import MemoryGraph
from interference_pipeline.simulation.graphs import social_edges
from interference_pipeline.simulation.outcomes import Truth, correlated_noise, linear_response
from interference_pipeline.warehouse import durable, exports
from interference_pipeline.warehouse.home import Home

SEED = 7
UNITS, EDGES = 50_000, 300_000
START, DAYS = dt.date(2026, 3, 2), 14
DIRECT, SPILLOVER = 0.3, 0.2

EXPERIMENT = f"""\
# Written by `interference demo`. The network and its activity are made up.
graph:
  path: ../demo/connections.parquet
  direction: undirected
activity:
  path: ../demo/activity
  unit: member_id
  date: day
metrics:
  sessions: {{column: sessions}}
  click_rate: {{column: clicks, per: impressions, guardrail: 0.02}}
start: {START}
end: {START + dt.timedelta(DAYS - 1)}
seed: {SEED}
design:
  clusters: 200
"""


def write_demo_file(home: Home, name: str, text: str) -> None:
    """Write the experiment file, and refuse to replace one that a demo did not write."""
    file = home.experiment_file(name)
    if file.exists() and not file.read_bytes().startswith(text.splitlines()[0].encode()):
        raise InputError(
            f"{file}: this experiment is not the demo's. Run the demo with another --home."
        )
    durable.write_text(file, text)


class Demo:
    """A made-up graph where treatment raises own and neighbours' sessions, but no click rate."""

    name = "demo"
    progress_message = f"Making up a network of about {UNITS:,} members…"

    def __init__(self, home: Home) -> None:
        self.home, self.folder = home, home.path / "demo"
        units, ends = np.unique(social_edges(UNITS, EDGES, SEED), return_inverse=True)
        self.ends = ends.reshape(-1, 2)
        # Padded, so that the units' numbers are the order of their ids, as in the snapshot.
        self.ids = pa.array([f"m{unit:05}" for unit in units])
        self.graph = MemoryGraph.from_edges(len(units), self.ends[:, 0], self.ends[:, 1])
        noise = correlated_noise(self.graph, random_stream(SEED, "habits"), 0.5)
        self.usual_sessions = 4 * np.exp(0.4 * noise)

    def write_baseline(self) -> None:
        """Write the experiment file, the graph and the activity before the start."""
        write_demo_file(self.home, self.name, EXPERIMENT)
        first, second = map(self.ids.take, self.ends.T)
        connections = pa.table({"member_a": first, "member_b": second})
        exports.write_parquet(connections, self.folder / "connections.parquet")
        self._write_activity("before", range(-2 * DAYS, 0), self.usual_sessions)

    def write_experiment(self) -> Truth:
        """Write the activity under the launched assignment, and return the true effects."""
        output = arm_assignments.STAGE.current(self.home.store(self.name))
        assignment = tables.assignment_of(output.version)
        response = linear_response(self.graph, assignment, DIRECT, SPILLOVER)
        self._write_activity("during", range(DAYS), self.usual_sessions + response)
        return Truth.of(DIRECT, SPILLOVER, output.facts.contrast)

    def _write_activity(self, label: str, days: range, rate: Floats) -> None:
        random = random_stream(SEED, label)
        sessions = random.poisson(rate, (len(days), len(rate)))
        day, unit = np.nonzero(sessions)
        impressions = 5 * sessions[day, unit]
        rows = {
            "member_id": self.ids.take(unit),
            "day": np.datetime64(START) + np.array(days)[day],
            "sessions": sessions[day, unit],
            "impressions": impressions,
            "clicks": random.binomial(impressions, 0.1),
        }
        exports.write_parquet(pa.table(rows), self.folder / "activity" / f"{label}.parquet")

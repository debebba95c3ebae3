"""The market demo's files: made-up listings, their buyers' views, and sales with a known truth."""

import datetime as dt

import numpy as np
import pyarrow as pa

from interference_pipeline.arrays import Floats, random_stream
from interference_pipeline.design.assignment import Assignment
from interference_pipeline.design.cells import CLUSTER_ARM, TREATMENT, UNIT_ARM
from interference_pipeline.design.randomizer import Randomizer
from interference_pipeline.lifecycle import tables
from interference_pipeline.lifecycle.operations.demo import DAYS, SEED, START, write_demo_file
from interference_pipeline.lifecycle.stages import arm_assignments
from interference_pipeline.networks.market import Pairs
from interference_pipeline.simulation.markets import Buyers, market_rows
from interference_pipeline.simulation.outcomes import Truth
from interference_pipeline.warehouse import exports
from interference_pipeline.warehouse.home import Home

LISTINGS, BUYERS, VIEWS = 10_000, 40_000, 400_000
DAILY_VISITS, REDRAWS = 0.08, 20

EXPERIMENT = f"""\
# Written by `interference demo`. The market and its sales are made up.
graph:
  path: ../demo_market/views.parquet
  source: listing_id
  via: buyer_id
  repeats: count
activity:
  path: ../demo_market/sales
  unit: listing_id
  date: day
metrics:
  sales: {{column: sales}}
start: {START}
end: {START + dt.timedelta(DAYS - 1)}
seed: {SEED}
design:
  clusters: 100
"""


class MarketDemo:
    """A made-up market where a badge raises a listing's appeal.

    A visit ends in one purchase or none, by a multinomial logit.
    """

    name = "demo_market"
    progress_message = f"Making up a market of about {LISTINGS:,} listings…"

    def __init__(self, home: Home) -> None:
        self.home, self.folder = home, home.path / self.name
        listing, self.buyer = market_rows(LISTINGS, BUYERS, VIEWS, SEED).T
        units, self.listing = np.unique(listing, return_inverse=True)
        # Padded, so that the units' numbers are the order of their ids, as in the snapshot.
        self.ids = pa.array([f"l{unit:05}" for unit in units])
        pairs = Pairs.from_rows(len(units), self.listing, self.buyer, np.ones(VIEWS))
        self.buyers = Buyers(pairs, DAILY_VISITS)
        self.usual_sales = self.buyers.logit(np.zeros(len(units), bool))

    def write_baseline(self) -> None:
        """Write the experiment file, the views and the sales before the start."""
        write_demo_file(self.home, self.name, EXPERIMENT)
        views = pa.table({"listing_id": self.ids.take(self.listing), "buyer_id": self.buyer})
        exports.write_parquet(views, self.folder / "views.parquet")
        self._write_sales("before", range(-2 * DAYS, 0), self.usual_sales)

    def write_experiment(self) -> Truth:
        """Write the sales that follow from the launched assignment, and give the true effects."""
        output = arm_assignments.STAGE.current(self.home.store(self.name))
        assignment = tables.assignment_of(output.version)
        self._write_sales("during", range(DAYS), self.buyers.logit(assignment.variant == TREATMENT))
        by_unit, by_cluster = self._expected_differences(assignment)
        everyone = np.ones(len(self.usual_sales), bool)
        return Truth(
            direct=by_unit,
            spillover=(by_cluster - by_unit) / output.facts.contrast.between_arms,
            delta=by_unit - by_cluster,
            launch=(self.buyers.logit(everyone) - self.usual_sales).mean(),
        )

    def _expected_differences(self, assignment: Assignment) -> list[float]:
        """Each arm's plain difference, averaged over redraws and without the noise of sales."""
        randomizer = Randomizer.within_arms(assignment)
        variants = randomizer.draw(randomizer.streams(SEED, "truth", REDRAWS))[1] == TREATMENT
        gains = np.array([self.buyers.logit(treated) - self.usual_sales for treated in variants])
        arms = (assignment.arm_of_unit == arm for arm in (UNIT_ARM, CLUSTER_ARM))
        return [gains[variants & arm].mean() - gains[~variants & arm].mean() for arm in arms]

    def _write_sales(self, label: str, days: range, rate: Floats) -> None:
        sales = random_stream(SEED, label).poisson(rate, (len(days), len(rate)))
        day, unit = np.nonzero(sales)
        rows = {
            "listing_id": self.ids.take(unit),
            "day": np.datetime64(START) + np.array(days)[day],
            "sales": sales[day, unit],
        }
        exports.write_parquet(pa.table(rows), self.folder / "sales" / f"{label}.parquet")

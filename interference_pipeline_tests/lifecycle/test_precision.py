"""Attributes, history and the trigger, as the command runs them."""

import datetime as dt

import duckdb
import numpy as np
import pandas as pd
import pytest
import yaml

import interference_pipeline as ip
from interference_pipeline_tests.world import DAYS, START, World, command, succeeds

BOTH = {"trigger": "modelled", "covariates": ["history", "plan", "joined"]}


def write_members(world):
    """Each unit's plan, which has gaps; a date; and columns that are of no use."""
    ids = np.unique(pd.read_csv(world.graph).to_numpy(str))
    number = np.arange(len(ids))
    members = pd.DataFrame(
        {
            "email": [f"{unit}@example.org" for unit in ids],
            "member": ids,
            "plan": np.array(["free", "pro", ""])[number % 3],
            "joined": pd.Timestamp("2020-01-01") + pd.to_timedelta(number % 400, "D"),
            "FileName": np.where(number % 5, (number % 7).astype(str), "NA"),
            "age": np.where(number == 9, "old", "30"),
        }
    )
    members[3:].to_csv(world.path / "members.csv", index=False)
    world.edit({"attributes": {"path": "../members.csv", "unit": "member"}})
    return members.set_index("member")


def serve(world, members):
    """Units on the plan `pro` are more active in the experiment. A fifth of the units trigger."""
    world.write_activity(direct=0)
    served = world.assignment()[["unit_id", "variant"]][::5]
    served.to_csv(world.path / "log.csv", index=False)
    gain = 3.0 * members["plan"].eq("pro") + 2 * members.index.isin(
        served.query("variant == 'treatment'")["unit_id"]
    )
    world.change_activity(
        lambda rows: rows.assign(
            sessions=rows["sessions"] + rows["unit_id"].map(gain) * (rows["date"] >= START)
        )
    )
    return served


@pytest.mark.slow
def test_both_from_the_design_to_the_report(fresh):
    members = write_members(fresh)
    ratio = {"column": "clicks", "per": "views"}
    fresh.edit({"exposures": "../log.csv", "analysis": BOTH, "metrics.rate": ratio})
    fresh.run("design")
    fresh.run("launch", "--force")
    stored = ip.read_asset("exp", "unit_attributes", home=fresh.path).set_index("unit_id")
    assert set(stored) == {"plan", "joined", "FileName_"} and stored[:3].isna().all(axis=None)
    assert stored["plan"][3:].fillna("").tolist() == members["plan"][3:].tolist()
    assert stored["joined"].iloc[4] == 18262 + 4 and np.isnan(stored["FileName_"].iloc[5])

    # The launch froze the attributes, so their file may change or go.
    (fresh.path / "members.csv").unlink()
    served = serve(fresh, members)
    fresh.run("analyze")
    look = ip.read_result("exp", home=fresh.path)
    result = look.metrics["sessions"]
    assert result.variance_reduction.removed > result.variance_reduction.by_baseline + 0.3
    assert result.triggering.units == len(served) and look.decision == "ship"
    assert result.effects.launch.low < 2 / 5 < result.effects.launch.high
    assert {"trigger_rate", "launch_per_triggered"} <= set(
        look.to_frame().query("metric == 'rate'")["estimand"]
    )
    page = fresh.home.report("exp").read_text()
    assert "reached the feature" in page and "of the outcome&#39;s variance" in page
    with duckdb.connect(fresh.home.warehouse / "warehouse.duckdb", read_only=True) as warehouse:
        query = "select count(*) from unit_attributes where plan = 'pro' and experiment = 'exp'"
        assert warehouse.execute(query).fetchone() == (stored["plan"].eq("pro").sum(),)
    assert command("verify", "exp", "--home", fresh.path).code == 0

    rows, history = (
        fresh.read_activity(),
        fresh.store.current("outcomes").read("earlier_windows").to_pandas(),
    )
    for first, last in ((3, 1), (14, 8)):
        first, last = START - dt.timedelta(first), START - dt.timedelta(last)
        by_unit = rows[rows["date"].between(first, last)].groupby("unit_id")
        name = f"from_{first:%Y_%m_%d}_to_{last:%Y_%m_%d}"
        assert history.query("metric == 'sessions'")[name].tolist() == pytest.approx(
            by_unit["sessions"].mean().tolist(), abs=1e-6
        )
        assert history.query("metric == 'rate'")[f"{name}_per"].tolist() == pytest.approx(
            by_unit["views"].mean().tolist()
        )

    fresh.edit({"analysis.covariates": ["age"]})
    assert "has 'old', which is not" in " ".join(fresh.refuses("analyze").split())
    fresh.edit({"attributes.path": "../other.csv"})
    assert "its design is frozen" in " ".join(fresh.refuses("analyze").split())


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"analysis.covariates": ["tenure"]}, "no column 'tenure'"),
        ({"analysis.covariates": ["email"]}, "too many for categories"),
        ({"analysis.covariates": ["member"]}, "holds the units' ids"),
        ({"analysis.covariates": ["plan"], "attributes": None}, "must be a column of `attributes`"),
        ({"analysis.trigger": "fixed"}, "needs `exposures`"),
    ],
)
def test_a_fault_shows_before_the_launch(designed, changes, message):
    write_members(designed)
    designed.edit(changes)
    assert message in " ".join(designed.refuses("design").split())


@pytest.mark.slow
def test_a_log_of_only_the_treated_is_refused_as_a_trigger(launched):
    launched.assignment().query("variant == 'treatment'")[::5].to_csv(
        launched.path / "log.csv", index=False
    )
    launched.edit({"exposures": "../log.csv", "analysis.trigger": "modelled"})
    assert "only the treatment variant" in " ".join(launched.refuses("analyze").split())
    launched.edit({"analysis.trigger": "off"})
    assert launched.run("analyze")["decision"] == "check_failed"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("mode", "statuses"), [("modelled", ["warn"]), ("fixed", ["fail", "fail"])]
)
def test_a_trigger_that_treatment_moves_fails_only_the_claim_of_fixed(launched, mode, statuses):
    rows = launched.assignment()
    rows[rows.index % 10 <= rows["variant"].eq("treatment")].to_csv(
        launched.path / "log.csv", index=False
    )
    launched.edit({"exposures": "../log.csv", "analysis.trigger": mode})
    found = {
        c["name"]: c["status"] for c in launched.run("analyze")["checks"] if c["status"] != "pass"
    }
    assert found == dict(zip(["exposure_rates", "trigger_fixed"], statuses, strict=False))


@pytest.mark.slow
def test_a_fault_in_old_data_costs_only_the_older_history(analyzed):
    before = ip.read_result("exp", home=analyzed.path).metrics["sessions"]
    oldest = START - dt.timedelta(2 * DAYS)
    analyzed.change_activity(
        lambda rows: rows.assign(sessions=rows["sessions"].mask(rows["date"] == oldest, np.inf))
    )
    analyzed.edit({"analysis.covariates": "history"})
    analyzed.run("analyze")
    result = ip.read_result("exp", home=analyzed.path).metrics["sessions"]
    assert result.cell_means == before.cell_means
    assert "The history before the baseline is not used" in str(result.warnings)


@pytest.mark.slow
def test_a_ramp_keeps_the_attributes_from_before_its_first_phase(fresh):
    write_members(fresh)
    fresh.edit({"design.sample": 0.5, "analysis.covariates": ["plan"]})
    fresh.run("design")
    fresh.run("launch", "--force")
    (fresh.path / "members.csv").write_text("member,plan\nu1,changed\n")
    dates = {"start": START + dt.timedelta(DAYS), "end": START + dt.timedelta(2 * DAYS - 1)}
    fresh.edit({"design": {"follows": "exp"}} | dates, "ramp")
    World(fresh.path, "ramp").run("design")
    first, second = (
        ip.read_asset(name, "unit_attributes", home=fresh.path) for name in ("exp", "ramp")
    )
    assert first.equals(second)


def test_init_writes_what_the_data_allows(fresh):
    def analysis(name, *options):
        sources = "--graph", fresh.graph, "--activity", fresh.activity
        succeeds("init", name, *sources, *options, "--home", fresh.path)
        return yaml.safe_load(fresh.home.experiment_file(name).read_text())["analysis"]

    assert analysis("short") == {"test": "delta"}
    found = analysis("long", "--exposures", "later.csv", "--start", START + dt.timedelta(1))
    assert found == {"test": "delta", "covariates": ["history"], "trigger": "modelled"}

"""A database that aggregates its own rows gives what the same rows give in a file."""

import pytest

from interference_pipeline_tests.inputs.random_sources import TIMES, findings, random_case


def require_same_as_file(database, seed, folder):
    log, *case = random_case(seed)
    log.to_parquet(file := folder / "log.parquet")
    expected, _ = findings({"path": str(file)}, *case)
    if database.url.startswith("sqlite"):
        # SQLite has no decimals, and its driver would write a time without its zone.
        log = log.astype(dict.fromkeys(log.select_dtypes("datetimetz"), str))
        log["price"] = log["price"].astype("Float64")
    found, notes = findings(database.load("events", log), *case)
    assert all("; aggregated in the database" in note for note in notes), notes
    assert found.keys() == expected.keys()
    for key in expected:
        assert found[key] == expected[key], key


@pytest.mark.parametrize("seed", range(len(TIMES)))
def test_random_metrics_filters_and_time_zones(database, seed, tmp_path):
    require_same_as_file(database, seed, tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_random_metrics_filters_and_time_zones_in_an_emulator(emulated, seed, tmp_path):
    require_same_as_file(emulated, seed, tmp_path)

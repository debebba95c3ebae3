"""Small files in the forms that real tools write, each with its right value."""

import datetime as dt
import shutil
from pathlib import Path
from typing import get_args

import pandas as pd
import pyarrow as pa
import pytest
import yaml

import interference_pipeline as ip
from interference_pipeline.choices import Format
from interference_pipeline.errors import InputError
from interference_pipeline.inputs.days import Window
from interference_pipeline.inputs.interpret.activity import Activity
from interference_pipeline.inputs.interpret.measures import Measure
from interference_pipeline.inputs.open.request import FILE_FORMATS
from interference_pipeline.inputs.reader import temporary_reader
from interference_pipeline.inputs.totals import local_totals
from interference_pipeline.spec import ActivitySource
from interference_pipeline_tests.inputs.test_graphs import edges_of
from interference_pipeline_tests.world import succeeds

FORMS = Path(__file__).parent / "forms"
DAYS = [dt.date(2026, 3, day) for day in (7, 8, 9)]
USUAL = [[1, 2, 3], [11, 12, 13], [21, 22, 23]]


def only_entry(form):
    (entry,) = (FORMS / form).iterdir()
    return entry


def daily_totals(path, units=("1", "2", "3"), column="v", **settings):
    with temporary_reader() as reader:
        source = ActivitySource(path=str(path), **settings)
        activity = Activity(reader, source, [Measure(column)], local_totals)
        found = activity.reduce([Window(d, d) for d in DAYS], pa.array(units, pa.large_string()))
    assert not found.problems
    return [totals.tolist() for totals in found.totals[Measure(column)]]


@pytest.mark.parametrize(
    ("form", "ids"),
    [
        *(
            (form, map(str, range(40)))
            for form in (
                *("neo4j_apoc", "networkx_two_attributes", "null_marker_hub", "r_write_table"),
                *("networkx_adjlist", "gexf", "bz2"),
            )
        ),
        *(
            (form, map("u{}".format, range(40)))
            for form in ("adjacency_matrix", "friends_list_column", "parquet_binary_ids")
        ),
        ("pandas_01_header", map(str, range(100, 140))),
        ("r_1e05", map(str, range(99_990, 100_030))),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_one_graph_in_every_form(form, ids):
    ids = list(ids)
    plain = pd.read_csv(only_entry("bz2"), sep=" ", header=None).iloc[:, :2].to_numpy()
    expected = {tuple(sorted((ids[a], ids[b]))) for a, b in plain}
    assert len(expected) == 80
    assert edges_of(only_entry(form)) == (sorted(ids), expected)


def test_a_rows_number_is_not_an_edges_end():
    folder = FORMS / "row_id_as_edge_end"
    assert tuple(map(len, edges_of(folder / "friends.csv"))) == (160, 423)
    result = ip.analyze(folder / "ab.csv", graph=folder / "friends.csv")
    assert result.verdict == "detected" and result.verdict_p_value < 1e-4
    assert result.effects.spillover.low < 2 < result.effects.spillover.high


def test_a_nan_that_parquets_statistics_hide_is_found():
    with pytest.raises(InputError, match="row 3: the weight 'nan'"):
        edges_of(only_entry("parquet_nan_weight"), weight="weight")


@pytest.mark.parametrize(
    ("form", "options", "totals"),
    [
        *(
            (form, {}, USUAL)
            for form in (
                *("tsv_bare_quote", "csv_beside_own_gz", "added_unused_column", "hive_csv"),
                *("jsonl_omitted_keys", "empty_parquet_part", "spark_backslash_quote"),
                *("snowflake_space_z", "metabase_date", "currency"),
            )
        ),
        ("ids_1e3", {"units": ["999", "1000", "1001"]}, USUAL),
        ("ids_thousands", {"units": ["999", "1000", "1001"]}, USUAL),
        (
            "mixpanel_nested",
            {"unit": "properties.distinct_id", "date": "properties.time", "column": "properties.v"},
            USUAL,
        ),
        ("null_marker_sum", {}, [[0, 2, 0], [0, 12, 0], [0, 22, 0]]),
        ("postgres_t_f", {}, [[0, 1, 0]] * 3),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_one_activity_in_every_form(form, options, totals):
    assert daily_totals(only_entry(form), **options) == totals


def analyzed(form, tmp_path):
    home = shutil.copytree(FORMS / form, tmp_path / "home")
    for step in ("design", "launch"):
        succeeds(step, "x", "--home", home)
    return succeeds("analyze", "x", "--home", home)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("form", "control_mean", "change"),
    [
        ("delta_stale_files", 5.41, None),
        ("date_shift_naive_utc", 5.41, None),
        ("date_yyyymmddhh", 5.41, None),
        ("decimal_scale_drift", 0.378, None),
        ("null_marker_counted", None, -0.312),
    ],
)
def test_whole_experiments(tmp_path, form, control_mean, change):
    look = analyzed(form, tmp_path)
    (result,) = look["metrics"].values()
    assert (look["status"], look["days"]) == ("final", 4)
    if control_mean:
        assert float(f"{result['control_mean']:.3g}") == control_mean
    if change:
        assert round(result["effects"]["unit"]["estimate"] / result["control_mean"], 3) == change


def test_cents_survive_a_file_that_has_none():
    folder = FORMS / "decimal_scale_drift" / "activity"
    rows = pd.concat(map(pd.read_parquet, folder.iterdir())).astype({"unit_id": str})
    expected = rows[rows["date"] == DAYS[0]].set_index("unit_id")["revenue"].astype(float)
    assert daily_totals(folder, list(expected.index), "revenue")[0] == expected.tolist()


@pytest.mark.slow
def test_nan_in_a_secondary_metric_spoils_only_that(tmp_path):
    metrics = analyzed("parquet_nan_secondary", tmp_path)["metrics"]
    assert metrics["sessions"]["verdict"] in ("detected", "not_detected")
    assert metrics["spend"]["status"] == "invalid"


def test_init_does_not_take_a_rows_number(tmp_path):
    folder = FORMS / "init_row_id"
    files = "--graph", folder / "edges.csv", "--activity", folder / "events.csv"
    written = succeeds("init", "x", *files, "--home", tmp_path)["file"]
    settings = yaml.safe_load(Path(written).read_text())
    assert (settings["activity"]["unit"], settings["activity"]["date"]) == ("user_id", "created_at")
    assert settings["metrics"] == {
        "amount": {"column": "amount"},
        "events": {"column": "user_id", "aggregate": "count"},
    }


def test_finished_tables():
    cents = ip.analyze(only_entry("thousands_with_cents"))
    labelled = ip.analyze(only_entry("variant_labels_ab"), treatment="B")
    assert cents.delta == labelled.delta == pytest.approx(-19.7625, abs=5e-5)


def test_each_format_that_can_be_set_has_an_opener():
    assert set(FILE_FORMATS) == set(get_args(Format))

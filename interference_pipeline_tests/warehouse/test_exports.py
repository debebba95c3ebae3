import csv
import json

import pandas as pd
import pyarrow as pa
import pytest

from interference_pipeline.warehouse import exports

AWKWARD = [
    "007",
    "7",
    "12345678901234567890",
    "NA",
    "null",
    "é",
    "-5",
    "#1",
    'a,"b"',
    "two\nlines",
    " padded ",
]


def rows(ids):
    return pa.table(
        {
            "unit_id": ids,
            "variant": [("treatment", "control", None)[at % 3] for at in range(len(ids))],
        }
    )


def test_ids_come_out_as_they_went_in(tmp_path):
    exports.write_csv(rows(AWKWARD), tmp_path / "a.csv", allow_formulas=False)
    exports.write_json_lines(rows(AWKWARD), tmp_path / "a.jsonl")
    exports.write_flagd(rows(AWKWARD), tmp_path / "flagd.json", "exp")
    with (tmp_path / "a.csv").open(newline="") as file:
        assert [row["unit_id"] for row in csv.DictReader(file)] == AWKWARD
    assert [
        json.loads(line)["unit_id"] for line in (tmp_path / "a.jsonl").read_text().splitlines()
    ] == AWKWARD
    flag = json.loads((tmp_path / "flagd.json").read_text())["flags"]["exp"]
    key = {"var": "targetingKey"}
    assert flag["targeting"]["if"] == [
        {"in": [key, AWKWARD[::3]]},
        "treatment",
        {"in": [key, AWKWARD[1::3]]},
        "control",
        "outside",
    ]
    assert flag["defaultVariant"] in flag["variants"]


def test_lists_are_split_to_their_limits_and_old_parts_go(tmp_path, monkeypatch):
    ids = [f"é{at:036}" for at in range(120_000)]
    files = exports.write_id_lists(rows(ids), tmp_path / "g", "growthbook", allow_formulas=False)
    parts = [file.read_text().splitlines() for file in files if file.name.startswith("treatment")]
    sizes = [len(json.dumps(part, ensure_ascii=False, separators=",:").encode()) for part in parts]
    assert [unit for part in parts for unit in part] == ids[::3]
    assert 2**20 - 50 < sizes[0] <= 2**20 and len(parts) == 2
    assert (
        len(
            exports.write_id_lists(
                rows(ids[:1]), tmp_path / "g", "growthbook", allow_formulas=False
            )
        )
        == len(list((tmp_path / "g").iterdir()))
        == 1
    )
    monkeypatch.setattr(exports, "LAUNCHDARKLY_IDS", 15_000)
    files = exports.write_id_lists(rows(ids), tmp_path / "l", "launchdarkly", allow_formulas=False)
    assert [len(file.read_text().splitlines()) for file in files] == [15_000, 15_000, 10_000] * 2
    assert "4 MB" not in str(exports.write_flagd(rows(ids), tmp_path / "f.json", "exp"))
    assert "4 MB" in exports.write_flagd(rows(ids * 2), tmp_path / "f.json", "exp")[0]


@pytest.mark.parametrize("unit", ["a,b", "a\nb", " a", 'a"'])
def test_a_list_refuses_an_id_that_it_cannot_carry(tmp_path, unit):
    with pytest.raises(exports.UnsafeIds, match="--format parquet"):
        exports.write_id_lists(rows([unit]), tmp_path / "l", "launchdarkly", allow_formulas=True)
    assert not list(tmp_path.iterdir())


def test_a_formula_is_named_at_launch_and_written_only_on_request(fresh):
    fresh.graph.write_text(fresh.graph.read_text() + "=1+1,u1\n")
    fresh.run("design")
    assert "not launched" in fresh.refuses("export")
    launch = fresh.run("launch")
    assert "'=1+1'" in launch["warnings"][-1] and [file[-7:] for file in launch["files"]] == [
        "parquet"
    ]
    assert "--allow-formulas" in fresh.refuses("export", "--format", "csv")
    assert (
        "=1+1"
        in pd.read_csv(fresh.run("export", "--allow-formulas")["files"][0])["unit_id"].tolist()
    )


@pytest.mark.parametrize("kind", ["parquet", "jsonl", "growthbook", "launchdarkly", "flagd"])
def test_every_format_needs_only_the_warehouse(launched, kind):
    launched.home.experiment_file("exp").unlink(), launched.graph.unlink()
    files = launched.run("export", "--format", kind)["files"]
    assert files and all(file.startswith(str(launched.home.exports("exp"))) for file in files)

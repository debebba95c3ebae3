"""Which columns are read, and whether what was read can be a social graph."""

import io
import json
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import yaml

import interference_pipeline as ip
from interference_pipeline.errors import InputError
from interference_pipeline.inputs.interpret.edges import read_graph
from interference_pipeline.inputs.reader import temporary_reader
from interference_pipeline.spec import GraphSource
from interference_pipeline_tests.inputs.test_graphs import edges_of
from interference_pipeline_tests.world import refused, succeeds

RANDOM, UNITS = np.random.default_rng(0), 60
PAIRS = np.array(sorted({(a, b) for a, b in RANDOM.integers(0, UNITS, (500, 2)) if a != b}))
A, B = RANDOM.permutation(PAIRS).T
ROWS, EDGES = len(A), {tuple(sorted(map(str, pair))) for pair in PAIRS}
NUMBER, SMALL = np.arange(1, ROWS + 1), RANDOM.integers(1, 6, ROWS)
TIMES, OTHER = 1_700_000_000 + RANDOM.integers(0, 10**6, ROWS), RANDOM.integers(0, UNITS, ROWS)
DATES = pd.to_datetime(TIMES, unit="s").date


def saved(tmp_path, columns, **options):
    pd.DataFrame(columns).to_csv(tmp_path / "g.csv", index=False, **options)
    return tmp_path / "g.csv"


def warnings_of(path, held=None, **settings):
    with temporary_reader() as reader:
        return " ".join(read_graph(reader, GraphSource(path=str(path), **settings), held).warnings)


@pytest.mark.parametrize("header", [True, False])
@pytest.mark.parametrize(
    "columns",
    [
        {"pk": NUMBER, "liker": A, "liked": B},
        {"pk": RANDOM.permutation(NUMBER) * 3, "liker": A, "liked": B, "stars": SMALL},
        {"when": TIMES, "p": A, "q": B},
        {"p": A, "when": DATES, "q": B},
        {"tenant": 7, "p": A, "q": B},
        {"p": A, "stars": SMALL, "q": B},
        {"p": A, "q": B, "stars": SMALL, "when": TIMES},
        {"p": A, "p_land": A % 3, "q": B, "q_land": B % 3},
        {"p": A, "q": B, "from": DATES, "to": DATES},
    ],
    ids=",".join,
)
def test_ends_are_found_by_what_they_share(tmp_path, columns, header):
    file = saved(tmp_path, columns, header=header)
    assert edges_of(file)[1] == EDGES


@pytest.mark.parametrize(
    "columns",
    [
        {"group_id": OTHER, "userId": A, "friendId": B},
        {"user_id": A, "friend_id": B, "introduced_by": OTHER},
        {"user_id": A, "other_id": B, "is_friend": SMALL % 2, "account_id": SMALL},
        {
            "payer": A,
            "payee": B,
            "age_x": A + 18,
            "age_y": B + 18,
            "start": OTHER,
            "end": OTHER[::-1],
        },
        {"account_id": SMALL, "user_id": A, "peer": B},
        {"user_one_id": A, "user_two_id": B, "action_user_id": A},
        {"id": NUMBER, "node_1": A, "node_2": B, "source": "app"},
        {
            "user_id": A,
            "user_name": "n" + A.astype(str),
            "friend_id": B,
            "friend_name": "n" + B.astype(str),
        },
    ],
    ids=",".join,
)
def test_names_settle_what_values_leave_open(tmp_path, columns):
    assert edges_of(saved(tmp_path, columns))[1] == EDGES


def test_split_evidence_is_a_question_whose_cure_works(tmp_path):
    file = saved(tmp_path, {"host_id": OTHER, "giver_id": A, "taker_id": B})
    with pytest.raises(InputError, match="more than two of its columns hold the same ids"):
        edges_of(file)
    assert edges_of(file, source="giver_id", target="taker_id")[1] == EDGES
    bare = saved(tmp_path, {"p": A, "q": B, "r": OTHER}, header=False)
    assert edges_of(bare)[1] == EDGES and "column '3' holds the same ids" in warnings_of(bare)


def test_a_tree_with_weights_is_read_as_it_was_but_questioned(tmp_path):
    child = np.arange(1, 200)
    file = saved(tmp_path, {"child": child, "parent": child // 2, "w": child % 4 + 1}, header=False)
    assert edges_of(file)[1] == {tuple(sorted((str(c), str(c // 2)))) for c in child}
    assert "no id repeats in column '1'" in warnings_of(file)


@pytest.mark.parametrize(
    ("columns", "warning"),
    [
        ({"id": NUMBER, "user_id": A}, "no id repeats in column 'id'"),
        ({"user_id": A, "item_id": B + 1000}, "two kinds of thing"),
        ({"a": [*A, "Total"], "b": [*B, 80]}, "'Total' was read as a unit"),
        ({"a": [*A, "é", "e\u0301"], "b": [*B, 1, 2]}, "two Unicode forms"),
        ({"a": [*A + 1, *range(1, 61)], "b": [*B + 1, *[0] * 60]}, "'0' is by far its largest"),
        ({"a": [*A, 1], "b": [*B, "NA"]}, "'NA' was read as one unit"),
    ],
)
def test_what_is_implausible_is_warned_of(columns, warning):
    assert warning in warnings_of("frame", pd.DataFrame(columns))


@pytest.mark.slow
def test_a_sound_graph_has_no_warning_and_a_doubt_reaches_the_verdict(designed):
    assert not warnings_of("frame", pd.DataFrame({"a": A, "b": B}))
    with designed.graph.open("a") as graph:
        graph.write("Total,u1\n")
    assert "The graph: 'Total' was read" in " ".join(designed.run("design")["warnings"])
    designed.run("launch")
    designed.write_activity()
    assert "'Total'" in " ".join(designed.run("analyze")["metrics"]["sessions"]["warnings"])


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"user_id": A, "seen": DATES}, "holds dates"),
        ({"user_id": A, "score": B + 0.5}, "holds fractions"),
        ({"a": A, "b": [json.dumps({"id": int(b)}) for b in B]}, "holding a dict"),
        ({"a": [f"({a}," for a in A], "b": [f"{b})" for b in B]}, "holding a list"),
    ],
)
def test_what_is_no_graph_is_refused(tmp_path, columns, message):
    with pytest.raises(InputError, match=message):
        edges_of(saved(tmp_path, columns))


@pytest.mark.parametrize("marker", ["NULL", "None", "NA", "-1"])
def test_a_marker_as_a_hub_is_a_question(tmp_path, marker):
    file = saved(tmp_path, {"a": [*A, *range(100, 140)], "b": [*B, *[marker] * 40]})
    with pytest.raises(InputError, match=rf"line {ROWS + 2}: .*`nulls: \['{marker}'\]`"):
        edges_of(file)
    ids, edges = edges_of(file, nulls=[marker])
    assert (len(ids), edges) == (UNITS + 40, EDGES)
    assert marker in edges_of(file, nulls=[])[0]


def neighbours():
    return {a: [int(b) for b in B[a == A]] for a in range(UNITS)}


@pytest.mark.parametrize("written", [list, json.dumps, " ".join, ";".join, repr])
def test_a_column_of_lists(written):
    lists = [written(list(map(str, own))) for own in neighbours().values()]
    frame = pd.DataFrame({"user_id": range(UNITS), "name": "x", "friends": lists})
    assert edges_of("frame", frame)[1] == edges_of("frame", frame.drop(columns="name"))[1] == EDGES


def test_names_with_commas_are_no_lists():
    frame = pd.DataFrame({"a": [f"{a}, Ann" for a in A], "b": [f"{b}, Ann" for b in B]})
    assert len(edges_of("frame", frame)[0]) == UNITS


@pytest.mark.parametrize("options", [{}, {"index": False}, {"index": False, "header": False}])
@pytest.mark.parametrize("mark", [",", " "])
def test_a_matrix(tmp_path, options, mark):
    matrix = np.zeros((UNITS, UNITS))
    matrix[A, B] = SMALL
    pd.DataFrame(matrix).to_csv(tmp_path / "m.csv", sep=mark, quoting=2 * (mark == " "), **options)
    assert edges_of(tmp_path / "m.csv", weight="weight")[1] == EDGES


@pytest.mark.parametrize("width", [None, 3])
def test_adjacency_lists_under_another_name_are_refused_with_the_cure(tmp_path, width):
    lists = {a: own[:width] for a, own in neighbours().items() if len(own) >= (width or 0)}
    (file := tmp_path / "g.txt").write_text(
        "".join(f"{a} {' '.join(map(str, own))}\n" for a, own in lists.items())
    )
    with pytest.raises(InputError, match="`format: adjlist`"):
        edges_of(file)
    expected = {tuple(sorted((str(a), str(b)))) for a, own in lists.items() for b in own}
    assert edges_of(file, format="adjlist")[1] == expected


def test_networkx_attributes_give_weights(tmp_path):
    lines = "a b {'since': 2020, 'weight': np.float64(2.5)}\nb c {'weight': 1, 'since': 7}\n"
    (file := tmp_path / "g.txt").write_text(lines)
    for weight, strength in (("weight", [2.5, 3.5, 1]), ("since", [2020, 2027, 7])):
        with temporary_reader() as reader:
            named = read_graph(reader, GraphSource(path=str(file), weight=weight))
        assert named.graph.strength.tolist() == strength


@pytest.mark.parametrize(
    "text",
    [
        " a | b \n---+---\n 1 | 2\n 2 | 3\n(2 rows)\n",
        "| p | q |\n|---|---|\n| 1 | 2 |\n| 2 | 3 |\n",
        "p,q\n--,--\n1,2\n2,3\n\n(2 rows affected)\n",
        "source,target,n\n1,2,1\n2,3,1\nTotal,,2\n",
        '"p" "q"\n"7" 1 2\n"9" 2 3\n',
    ],
)
def test_tables_as_terminals_and_spreadsheets_frame_them(tmp_path, text):
    (tmp_path / "g").write_text(text)
    assert edges_of(tmp_path / "g") == (["1", "2", "3"], {("1", "2"), ("2", "3")})


@pytest.mark.parametrize(
    "form", ["{:,}".format, "{:.18e}".format, '="{}"'.format, lambda n: f"{n:,}".replace(",", ".")]
)
def test_ids_that_a_tool_has_formatted_name_the_same_units(form):
    frame = pd.DataFrame({"a": A + 970, "b": B + 970})
    assert edges_of("frame", frame.map(form)) == edges_of("frame", frame)


def test_hexadecimal_and_rounded_ids_are_not_numbers():
    assert edges_of("frame", pd.DataFrame({"a": ["1e3"], "b": ["2f0"]}))[0] == ["1e3", "2f0"]
    for rounded in ("1.23457e+06", "1.23457E+11", "1.23457e+11", "1e+16"):
        with pytest.raises(InputError, match="digits are lost"):
            edges_of("frame", pd.DataFrame({"a": [rounded], "b": ["1"]}))


def zipped(**members):
    with zipfile.ZipFile(content := io.BytesIO(), "w") as archive:
        for name, text in members.items():
            archive.writestr(name, text)
    return content.getvalue()


def test_archives_are_read_or_named(tmp_path):
    (file := tmp_path / "g").write_bytes(zipped(edges="1,2\n", README="About"))
    assert edges_of(file)[1] == {("1", "2")}
    file.write_bytes(zipped(licensees="3,4\n", LICENSE="Terms"))
    assert edges_of(file)[1] == {("3", "4")}
    parquet = pd.DataFrame({"a": [1], "b": [2]}).to_parquet()
    for content, cause in (
        (zipped(edges="1,2\n", nodes="1\n"), "this zip holds 2 files"),
        (zipped(edges="1,2\n")[:-9], "cut short"),
        (pa.compress(parquet, "gzip", asbytes=True), "parquet packed in gzip"),
        (b"Obj\x01\x04", "it is Avro"),
    ):
        file.write_bytes(content)
        with pytest.raises(InputError, match=cause):
            edges_of(file)


def init(tmp_path, columns, run=succeeds, *more):
    pd.DataFrame(columns).to_csv(tmp_path / "a.csv", index=False)
    files = "--graph", saved(tmp_path, {"a": A, "b": B}), "--activity", tmp_path / "a.csv"
    answer = run("init", "x", *files, "--home", tmp_path, *more)
    return yaml.safe_load(Path(answer["file"]).read_text()) if run is succeeds else answer


def test_init_takes_no_id_time_or_constant_for_a_metric(tmp_path):
    signup = pd.Timestamp("2020-01-01") + pd.to_timedelta(A, unit="D")
    settings = init(
        tmp_path,
        {"n": NUMBER, "signup_date": signup, "exported": "2026-01-01", "stars": SMALL, "who": A}
        | {"seen": DATES, "orderId": TIMES % 977 + 100, "loaded_at": 1_700_000_000, "site": 3},
    )
    assert (settings["activity"]["unit"], settings["activity"]["date"]) == ("who", "seen")
    assert list(settings["metrics"]) == ["stars", "events"]


@pytest.mark.parametrize(
    ("columns", "setting"),
    [
        ({"buyer_id": A, "seller_id": B, "date": DATES}, "activity.unit=buyer_id"),
        ({"user_id": A, "paid": DATES, "shipped": DATES[::-1]}, "activity.date=paid"),
    ],
)
def test_init_asks_where_the_evidence_is_split(tmp_path, columns, setting):
    assert f"--read {setting}" in init(tmp_path, columns, refused)
    assert list(init(tmp_path, columns, succeeds, "--read", setting)["metrics"]) == ["events"]


def test_a_marker_as_a_cluster_is_a_question():
    frame = pd.DataFrame({"unit_id": range(UNITS), "variant": np.arange(UNITS) % 2, "outcome": 1})
    frame["cluster_id"] = [f"c{at // 4}" if at < 40 else "NULL" for at in range(UNITS)]
    with pytest.raises(InputError, match="'NULL' was read as one cluster, on 20 rows"):
        ip.analyze(frame, graph=pd.DataFrame({"a": A, "b": B}))


def test_a_table_of_referrals_keeps_its_own_key_as_an_end():
    child = np.arange(1, 200)
    frame = pd.DataFrame({"id": child, "referrer_id": child // 2, "tenure": child % 80})
    assert edges_of("frame", frame) == edges_of("frame", frame.iloc[:, :2])


def test_a_column_for_each_friend_is_a_question(tmp_path):
    lists = {a: own[:2] for a, own in neighbours().items() if len(own) > 1}
    first, second = zip(*lists.values(), strict=True)
    file = saved(tmp_path, {"user_id": list(lists), "friend1": first, "friend2": second})
    with pytest.raises(InputError, match="`format: adjlist` and `header: true`"):
        edges_of(file)
    expected = {tuple(sorted((str(a), str(b)))) for a, own in lists.items() for b in own}
    assert edges_of(file, format="adjlist", header=True)[1] == expected


def test_matrices_as_pandas_and_r_label_them(tmp_path):
    counts = pd.crosstab(np.minimum(A, B), np.maximum(A, B))
    counts.to_csv(tmp_path / "crosstab.csv")
    (counts > 0).add_prefix("X").rename_axis(None).to_parquet(tmp_path / "r.parquet")
    assert [edges_of(file)[1] for file in tmp_path.iterdir()] == [EDGES, EDGES]
    with pytest.raises(InputError, match="do not have the same ids"):
        edges_of("frame", counts.add_prefix("item").reset_index())


def test_clusters_labels_are_checked_as_ids_are():
    frame = pd.DataFrame({"unit_id": range(4), "variant": [0, 1] * 2, "outcome": 1, "arm": "unit"})
    for labels, cure in (
        (["9", "9.0"], "`ids: integer`"),
        (["1.23456E+11", "7"], "digits are lost"),
    ):
        with pytest.raises(InputError, match=cure):
            ip.analyze(frame.assign(cluster_id=labels * 2))

import gzip

import duckdb
import igraph
import pandas as pd
import pyarrow as pa
import pytest

import interference_pipeline as ip
from interference_pipeline.errors import InputError
from interference_pipeline.inputs.interpret.edges import read_graph
from interference_pipeline.inputs.reader import temporary_reader
from interference_pipeline.spec import GraphSource


def edges_of(path, held=None, **settings):
    """The ids, and the edges as sorted pairs of ids."""
    with temporary_reader() as reader:
        named = read_graph(reader, GraphSource(path=str(path), **settings), held)
    ids, whole = named.ids.to_pylist(), named.graph.whole
    return ids, {
        (ids[a], ids[b]) for a, b in zip(whole.owners, whole.neighbours, strict=True) if a < b
    }


@pytest.fixture
def write(tmp_path):
    def write(content, name="édge's [1].csv"):
        (file := tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        file.write_bytes(content if isinstance(content, bytes) else content.encode())
        return file

    return write


@pytest.mark.parametrize(
    ("text", "edges"),
    [
        ("a,b\n007,7\n", {("007", "7")}),
        (
            "12345678901234567890,12345678901234567891\n",
            {("12345678901234567890", "12345678901234567891")},
        ),
        ("ann,bo\nbo,cy\ncy,di\n", {("ann", "bo"), ("bo", "cy"), ("cy", "di")}),
        ("279360686,24702689", {("24702689", "279360686")}),
        ("source,target\nNA,null\nnull,None\n", {("NA", "null"), ("None", "null")}),
        ("user_1,user_2\nuser_3,user_4\n", {("user_1", "user_2"), ("user_3", "user_4")}),
        ("source,target\n#tag,bo\n# a note, with a comma\n#note\n", {("#tag", "bo")}),
        (",x,y\n0,5,6\n1,6,7\n", {("5", "6"), ("6", "7")}),
        (",0,1\n0,5,6\n1,6,7\n2,5,7\n", {("5", "6"), ("6", "7"), ("5", "7")}),
        ("id,Source,Target\n1,5,6\n", {("5", "6")}),
        ("Friends, March 2026\n\nfrom;to\n1;2\n;\n2;3\n", {("1", "2"), ("2", "3")}),
        ("from,to\n1,2\nfrom,to\n2,3\n", {("1", "2"), ("2", "3")}),
        ('from , to\n Ann Lee , " Bo, Jr" \n', {(" Bo, Jr", "Ann Lee")}),
        ("1 2 0,5\n2  3\t1,5\n", {("1", "2"), ("2", "3")}),
        ("from,to\nauth|1,auth|2\n", {("auth|1", "auth|2")}),
    ],
)
def test_text_as_people_have_it(write, text, edges):
    assert edges_of(write(text))[1] == edges


def test_repeats_loops_and_empty_ids_are_counted(write):
    found = ip.cluster(write("a,b\na,b\nb,a\nc,c\n,a\n"), 1)
    assert (found.units, found.edges, found.rho_c) == (3, 1, pytest.approx(2 / 3))
    assert "repeats 2, self loops 1, empty ids 1" in found.notes[0]


@pytest.mark.parametrize(
    ("content", "name", "message"),
    [
        ("ann,bo\ncy,di\n", "g.csv", "line 1: .*`header: true` or `header: false`"),
        ("a,b\n1,2,3\n4,5,6\n", "g.csv", "line 1: it has 2 fields, but line 2 has 3"),
        ("from,to\n1,2,3\n4,5,6\n", "g.csv", "line 2: it has 3 fields"),
        ("from,to\n" + "1,2\n" * 40_000 + "\n3\n4,5\n", "g.csv", "line 40,003: it has 1 field"),
        ("from,to\n1,2\n3;4\n5,6\n", "g.csv", "line 3"),
        ('from,to\n1,2\n"3,4\n5,6\n', "g.csv", "line 3: a quote is not closed"),
        ('from,to\n"1,2\n3",4\n', "g.csv", "line 2: .*look like rows"),
        ('from,to\n"a\nb",4\n', "g.csv", "line 2: .*line break"),
        ("from,to\n1,2\n1E+05,3\n", "g.csv", r"line 3: .*'1E\+05'"),
        ("from,to\n1.0,2\n2.0,3\n", "g.csv", "`ids: integer`"),
        ("a|1,b|2\nc|3,d|4\n", "g.csv", "`delimiter: comma`"),
        ("from,to\n", "g.csv", "0 units"),
        ("from,to\n1,1\n", "g.csv", "no edge"),
        ("", "g.csv", "no rows"),
        ("from,to\né,1\n".encode() + "é,2\n".encode("cp1252"), "g.csv", "line 3: .*`encoding`"),
        ("1,2\n" + "9" * 1_100_000 + ",3\n", "g.csv", "line 2: it has over 1,000,000 characters"),
        (gzip.compress(b"1,2\n" * 9999)[:-9], "g.csv.gz", "cut short"),
        (gzip.compress(b"1,2\n" * 9999)[:-1], "g.csv.gz", "cut short"),
        (pa.compress(b"1,2\n" * 9999, "zstd", asbytes=True)[:-3], "g.csv.zst", "cut short"),
        (b"PAR1\0\0", "g.parquet", "not whole Parquet"),
        ('{"from": 1, "to": 2}\n{"from": 1,\n', "g.jsonl", "line 2"),
        ("3 3 2\n1 2\n", "g.mtx", "promises 2 entries"),
        ("3 3 1\n1 4\n", "g.mtx", "line 2: an index"),
        ("999999999 999999999 1\n1 2\n", "g.mtx", "claims 999,999,999 units"),
        ("999999999999 1\n2\n1\n", "g.graph", "promises 999,999,999,999 units"),
        ("3 2\n2\n1 3\n\n", "g.graph", "line 3: neighbour 3 does not list"),
        ("*Vertices 999999999\n*Edges\n1 2\n", "g.net", "claims"),
        ("<graphml><graph>", "g.graphml", "not whole graphml"),
        ("% bip unweighted\n1 1\n", "out.konect", "bipartite"),
    ],
    # Bytes stay out of a test's name: gzip's hold the time, and workers must agree on names.
    ids=lambda value: value[:24] if isinstance(value, str) else "bytes",
)
def test_doubt_is_an_error_that_names_the_file(write, content, name, message):
    with pytest.raises(InputError, match=f"{name}.*{message}"):
        edges_of(write(content, name))


def test_settings_settle_the_doubt(write):
    assert len(edges_of(write("ann,bo\ncy,di\n"), header=False)[1]) == 2
    assert edges_of(write("from,to\n1.0,2\n2.0,3\n"), ids="integer")[0] == ["1", "2", "3"]
    assert edges_of(write("from,to\n1E+05,2\n"), ids="text")[0] == ["1E+05", "2"]
    assert edges_of(write("#a #b\n#b c\n"), comments=False)[0] == ["#a", "#b", "c"]


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("g.mtx", "%%MatrixMarket matrix coordinate real general\n% note\n4 4 2\n1 2 3\n3 2 1\n"),
        ("g.graph", "% note\n4 2 1\n2 3\n1 3 3 1\n2 1\n\n"),
        ("g.metis", "4 2 11 2\n7 7 2 3\n7 7 1 3 3 1\n7 7 2 1\n7 7\n"),
        ("g.net", "*Vertices 4\n*Edges\n1 2 3\n2 3 1\n"),
        (
            "g.gml",
            "graph [ node [id 1] node [id 2] node [id 3] node [id 4] edge [source 1 target 2 "
            "weight 3] edge [source 2 target 3 weight 1] ]",
        ),
    ],
)
def test_graph_formats_keep_isolated_units_and_weights(write, name, text):
    with temporary_reader() as reader:
        named = read_graph(reader, GraphSource(path=str(write(text, name)), weight="weight"))
    assert (named.ids.to_pylist(), named.graph.strength.tolist()) == (
        ["1", "2", "3", "4"],
        [3, 4, 1, 0],
    )


def test_igraph_and_graphml_keep_names(tmp_path):
    graph = igraph.Graph([(0, 1)], vertex_attrs={"name": ["007", "é"]})
    graph.add_vertex("alone")
    graph.write_graphml(str(tmp_path / "g.GraphML"))
    assert (
        edges_of("graph", graph)
        == edges_of(tmp_path / "g.GraphML")
        == (["007", "alone", "é"], {("007", "é")})
    )


def test_folders_globs_and_hive_partitions(write, tmp_path):
    write("from,to\n1,2\n", "parts/a.csv")
    write("to,from\n3,2\n", "parts/b.csv")
    write("", "parts/_SUCCESS")
    assert (
        edges_of(tmp_path / "parts")[1]
        == edges_of(tmp_path / "parts/*.csv")[1]
        == {("1", "2"), ("2", "3")}
    )
    pd.DataFrame({"source": ["007", "7"], "target": [1, 2]}).to_parquet(
        tmp_path / "hive", partition_cols=["source"]
    )
    assert edges_of(tmp_path / "hive")[1] == {("007", "1"), ("2", "7")}


def test_a_folders_name_never_replaces_a_column(tmp_path):
    (folder := tmp_path / "Source=crm" / "region=eu").mkdir(parents=True)
    pd.DataFrame({"source": ["a", "b"], "target": ["b", "c"]}).to_parquet(folder / "0.parquet")
    assert edges_of(folder)[1] == edges_of(tmp_path)[1] == {("a", "b"), ("b", "c")}


def test_a_duckdb_table_with_hostile_names(tmp_path):
    name = 'a"; drop table x; --'
    with duckdb.connect(tmp_path / "g.db") as connection:
        connection.execute(
            'create table x as select 1; create table "it\'s" as '
            'select 12345678901234567891::hugeint as "a""; drop table x; --", 2 as b'
        )
    assert edges_of(tmp_path / "g.db", table="it's", source=name, target="b")[0] == [
        "12345678901234567891",
        "2",
    ]
    with pytest.raises(InputError, match="set `table`"):
        edges_of(tmp_path / "g.db")


def test_floats_are_ids_only_while_they_are_exact():
    assert edges_of("frame", pd.DataFrame({"a": [100000.0, None], "b": [1, 2]}))[0] == [
        "1",
        "100000",
        "2",
    ]
    with pytest.raises(InputError, match="digits are lost"):
        edges_of("frame", pd.DataFrame({"a": [1.2345678901234567e19], "b": [1]}))


def test_eligible_units_restrict_and_extend_the_graph(write):
    eligible = write("user_id\n1\n2.0\n\nAnn Lee\n", "units.txt")
    assert edges_of(write("1,2\n2,3\n"), eligible=str(eligible)) == (
        ["1", "2", "Ann Lee"],
        {("1", "2")},
    )


@pytest.mark.parametrize("head", ["unit_id,\n", 'My list\n""\nunit_id\n'])
def test_a_lists_header_is_never_a_unit(write, head):
    rows = "1,\n2,\n" if "," in head else "1\n2\n"
    assert edges_of(write("1,2\n2,3\n"), eligible=str(write(head + rows, "u.csv")))[0] == ["1", "2"]


def test_odd_bytes_are_not_guessed_at(write):
    with pytest.raises(InputError, match="line 3: this is not text"):
        edges_of(write("from,to\n1,2\n2,a\0b\n"))
    cyrillic = write("from,to\n1,2\n2,Мария\n".encode("cp1251"))
    with pytest.raises(InputError, match=r"line 3: .*Set `encoding`"):
        edges_of(cyrillic)
    assert edges_of(cyrillic, encoding="windows-1251")[0] == ["1", "2", "Мария"]


def test_weights_count_only_when_asked_for(write):
    file = write("from,to,n\n1,2,2\n2,1,1\n2,3,1\n3,4,3\n1,4,0\n")
    assert ip.cluster(file, 2).rho_c == pytest.approx(0.5)
    assert ip.cluster({"path": file, "weight": "n"}, 2).rho_c == pytest.approx(0.875)
    with pytest.raises(InputError, match="line 3: the weight '-1'"):
        edges_of(write("from,to,n\n1,2,1\n2,3,-1\n"), weight="n")


@pytest.mark.parametrize(
    ("file", "units", "edges"),
    [
        ("graphs/deezer_hu.csv", 47_538, 222_887),
        ("graphs/facebook_pages.csv", 22_470, 170_823),
        ("graphs/slashdot.txt.gz", 82_168, 504_230),
        ("graphs/twitch_en.csv", 7_126, 35_324),
        ("formats/wiki-Vote.txt", 7_115, 100_762),
        ("formats/foodweb-baydry.konect", 128, 2_106),
        ("formats/chesapeake.mtx", 39, 170),
        ("formats/Ragusa16.mtx", 24, 58),
        ("formats/soc-wiki-Vote.mtx", 889, 2_914),
        ("formats/soc-karate.mtx", 34, 78),
        ("formats/lesmis.graph", 77, 254),
        ("formats/hep-th.graph", 8_361, 15_751),
        ("formats/karate.GraphML", 34, 78),
        ("formats/celegansneural.gml", 297, 2_148),
        ("formats/dolphins.net", 62, 159),
        ("formats/asoiaf-all-edges.csv", 796, 2_823),
    ],
)
def test_public_files_need_no_options(datasets, file, units, edges):
    assert tuple(map(len, edges_of(datasets / file))) == (units, edges)


@pytest.mark.parametrize("columns", [[0, 1], [0, 2]])
@pytest.mark.parametrize("prefix", ["", "u"])
def test_pandas_header_over_a_filtered_index_is_no_edge(tmp_path, columns, prefix):
    pairs = [[f"{prefix}{(unit * step + 3) % 23}" for step in (1, 2, 5)] for unit in range(70)]
    rows = pd.DataFrame(pairs)[columns][5::2]
    rows.to_csv(file := tmp_path / "edges.csv")
    assert edges_of(file)[1] == {tuple(sorted(p)) for p in rows.to_numpy() if p[0] != p[1]}

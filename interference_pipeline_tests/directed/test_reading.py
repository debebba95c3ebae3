import igraph
import pandas as pd
import pytest
import yaml

from interference_pipeline.errors import InputError
from interference_pipeline.inputs.first_settings import propose_settings
from interference_pipeline.inputs.interpret.edges import read_graph
from interference_pipeline.inputs.reader import temporary_reader
from interference_pipeline.networks.directed_wording import DirectedWording
from interference_pipeline.networks.stats import DirectedEnds
from interference_pipeline.spec import GraphSource, validate
from interference_pipeline_tests.directed.follows import BACKWARD, FORWARD, follows

GEXF = (
    '<gexf><graph defaultedgetype="{}"><edges><edge source="3" target="1"/>'
    '<edge source="3" target="2" {}/></edges></graph></gexf>'
)
GRAPHML = (
    '<graphml xmlns="http://graphml.graphdrawing.org/xmlns"><graph edgedefault="{}"><node id="1"/>'
    '<node id="2"/><node id="3"/><edge source="3" target="1"/><edge source="3" target="2" {}/>'
    "</graph></graphml>"
)
GML = (
    "graph [ directed {} node [ id 1 ] node [ id 2 ] node [ id 3 ] edge [ source 3 target 1 ] "
    "edge [ source 3 target 2 ] ]"
)
MATRIX = "%%MatrixMarket matrix coordinate pattern {}\n3 3 2\n3 1\n3 2\n"
DIRECTED = [
    ("gexf", GEXF.format("directed", "")),
    ("graphml", GRAPHML.format("directed", "")),
    ("gml", GML.format(1)),
    ("mtx", MATRIX.format("general")),
    ("net", "*Vertices 3\n*Arcs\n3 1\n3 2\n"),
    ("net", "*Vertices 3\n*Edges\n*Arcs\n3 1\n3 2\n"),
]
NOT_DIRECTED = [
    ("gexf", GEXF.format("undirected", "")),
    ("gexf", GEXF.format("directed", 'type="mutual"')),
    ("graphml", GRAPHML.format("undirected", "")),
    ("graphml", GRAPHML.format("directed", 'directed="false"')),
    ("gml", GML.format(0)),
    ("mtx", MATRIX.format("symmetric")),
    ("net", "*Vertices 3\n*Edges\n3 1\n3 2\n"),
    ("net", "*Vertices 3\n*Edges\n3 1\n*Arcs\n3 2\n"),
    ("net", "*Vertices 3\n*Arcs\n3 1\n*Edges\n3 2\n"),
    ("graph", "3 2\n3\n3\n1 2\n"),
]


def read(path, in_memory=None, **settings):
    with temporary_reader() as reader:
        return read_graph(reader, GraphSource(path=str(path), **settings), in_memory)


@pytest.mark.parametrize(("suffix", "text"), DIRECTED)
def test_a_format_that_declares_a_direction_keeps_it_or_gets_a_note(tmp_path, suffix, text):
    (file := tmp_path / f"g.{suffix}").write_text(text)
    assert list(read(file, direction=FORWARD).graph.degree) == [1, 1, 0]
    assert "declared directed" in read(file).notes[0]


@pytest.mark.parametrize(("suffix", "text"), NOT_DIRECTED)
def test_a_format_with_undirected_edges_is_given_no_direction(tmp_path, suffix, text):
    (file := tmp_path / f"g.{suffix}").write_text(text)
    with pytest.raises(InputError, match=rf"g\.{suffix}: it declares .* Remove `direction`"):
        read(file, direction=FORWARD)


def test_an_igraph_graph_says_whether_it_is_directed():
    star = igraph.Graph.Star(3, mode="in")
    assert list(read("g", star, direction=BACKWARD).graph.degree) == [0, 1, 1]
    with pytest.raises(InputError, match="undirected"):
        read("g", star.as_undirected(), direction=BACKWARD)


def test_a_symmetric_matrix_has_every_edge_both_ways(tmp_path):
    ring = pd.DataFrame(igraph.Graph.Ring(6).get_adjacency().data, [*"abcdef"], [*"abcdef"])
    ring.to_csv(tmp_path / "m.csv")
    assert list(read(tmp_path / "m.csv", direction=FORWARD).graph.degree) == [2] * 6


def test_a_direction_is_suggested_only_if_some_edges_are_returned_and_most_are_not():
    edges = follows(600).set_axis(["source", "target"], axis=1)
    once = edges.query("source < target")
    both = pd.concat([once, once.rename(columns={"source": "target", "target": "source"})])

    def is_suggested(edges, **settings):
        return any("seem to have a direction" in n for n in read("g", edges, **settings).notes)

    assert is_suggested(edges)
    assert not any(map(is_suggested, (once, both)))
    assert not is_suggested(edges, direction="undirected")
    repeated_either_way = pd.concat([once, once[:100], both[-100:]])
    assert not is_suggested(repeated_either_way) and is_suggested(pd.concat([once, both[-100:]]))


def test_a_market_has_no_direction():
    settings = {"path": "log.csv", "source": "item", "via": "buyer", "direction": "estimate"}
    with pytest.raises(InputError, match="Remove `direction`"):
        validate(GraphSource, settings)


@pytest.mark.parametrize(
    ("columns", "direction"),
    [
        (["follower", "followee"], BACKWARD),
        (["FollowedUserId", "FollowerUserId"], FORWARD),
        (["user_id", "follower_id"], FORWARD),
        (["user_id", "friend_id"], None),
    ],
)
def test_init_proposes_the_direction_that_a_graphs_columns_name(tmp_path, columns, direction):
    follows(120).set_axis(columns, axis=1).to_csv(tmp_path / "g.csv", index=False)
    graph = propose_settings({"graph": {"path": "g.csv"}}, tmp_path)[0]["graph"]
    assert graph.get("direction") == direction


@pytest.mark.parametrize(
    ("columns", "is_answered", "given", "direction"),
    [
        (["sender", "receiver"], False, "", FORWARD),
        (["sender", "receiver"], True, "", "estimate"),
        (["user_a", "user_b"], False, "", "estimate"),
        (["sender", "receiver"], False, "direction: undirected", "undirected"),
    ],
)
def test_init_proposes_a_direction_for_a_log(tmp_path, columns, is_answered, given, direction):
    log = follows(120).set_axis(columns, axis=1)
    if is_answered:
        log = pd.concat([log, log.set_axis(columns[::-1], axis=1)], ignore_index=True)
    log.assign(sent_at=pd.date_range("2026-01-01", "2026-02-01", len(log))).to_parquet(
        tmp_path / "log.parquet"
    )
    settings = {"activity": {"path": "log.parquet"}, "graph": yaml.safe_load(given)}
    assert propose_settings(settings, tmp_path)[0]["graph"]["direction"] == direction


@pytest.mark.parametrize(
    ("source", "target", "flow", "noun"),
    [
        ("SenderUserId", "recipient", "from senders to recipients", "senders"),
        ("user_id", "follower_id", "from “user_id” to followers", "influencers"),
        ("1", "2", "from column 1 to column 2", "influencers"),
        ("<b>$x^$", "to", "from “<b>$x^$” to “to”", "influencers"),
    ],
)
def test_the_ends_are_named_by_their_columns(source, target, flow, noun):
    wording = DirectedWording(DirectedEnds(source=source, target=target, direction=FORWARD))
    assert (wording.flow(FORWARD), wording.neighbours) == (flow, noun)

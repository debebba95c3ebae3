"""An edit changes the settings that it names, and no other character of the file."""

import pytest
import yaml
from hypothesis import given
from hypothesis import strategies as st

from interference_pipeline.inputs.settings_edits import edited_text

FILE = """\
# Agreed with the feed team.
graph: edges.csv   # nightly
activity:
  path: 'a b.csv'
  where: {store: 007, "geo.country": no}
  nulls:           # from the export
    - NA

metrics:
  zeta: {column: z}  # primary
  p95.ms:
    column: ms
  # rate: {column: clicks}
design:            # to be decided
"""


@pytest.mark.parametrize(
    ("changes", "old", "new"),
    [
        ({"metrics": {"zeta": {"cap": 0.99}}}, "{column: z}", "{column: z, cap: 0.99}"),
        ({"metrics.zeta.cap": 0.99}, "{column: z}", "{column: z, cap: 0.99}"),
        ({"metrics.p95.ms.cap": 0.9}, "column: ms\n", "column: ms\n    cap: 0.9\n"),
        ({"metrics": {"a.b": {"column": "010"}}}, ": ms\n", ": ms\n  a.b: {column: 010}\n"),
        ({"metrics.zeta": None}, "  zeta: {column: z}  # primary\n", ""),
        ({"graph": {"weight": "n"}}, "edges.csv", "{path: edges.csv, weight: n}"),
        ({"graph": "new.csv"}, "edges.csv", "new.csv"),
        ({"activity": "new.csv"}, "'a b.csv'", "new.csv"),
        ({"activity.where.store": None}, "store: 007, ", ""),
        ({"activity.where.geo.country": None}, ', "geo.country": no', ""),
        ({"activity.where.app.os": "null"}, ": no}", ': no, app.os: "null"}'),
        (
            {"activity.nulls": []},
            ":           # from the export\n    - NA",
            ": []           # from the export",
        ),
        ({"design.clusters": 9}, "design:", "design: {clusters: 9}"),
        ({"owner": "A: b"}, "decided\n", 'decided\nowner: "A: b"\n'),
        ({"seed": None, "analysis.alpha": None, "graph.weight": None}, "", ""),
    ],
)
def test_only_the_named_setting_is_rewritten(changes, old, new):
    assert edited_text(FILE, changes) == FILE.replace(old, new)


def test_a_block_can_lose_its_last_entry_and_gain_another():
    text = edited_text("metrics:\n  a: {column: a}", {"metrics": {"a": None, "b": {"column": "b"}}})
    assert text == "metrics:\n  b: {column: b}\n"


def merged(old, changes):
    """JSON Merge Patch (RFC 7386)."""
    if not isinstance(changes, dict):
        return changes
    result = dict(old) if isinstance(old, dict) else {}
    for key, value in changes.items():
        result[key] = None if value is None else merged(result.get(key), value)
    return result


def leaves(value, path=()):
    if isinstance(value, dict):
        return [leaf for key, inner in value.items() for leaf in leaves(inner, (*path, key))]
    return [] if value in (None, "") else [(path, value)]


WORDS = st.sampled_from(["007", "no", "a b", "x: y", "# z", "é,}", "two\nlines", "it's"])
KEYS = st.sampled_from(["a", "b", "c d"])


def mappings(values):
    return st.dictionaries(
        KEYS, st.recursive(values, lambda v: st.dictionaries(KEYS, v), max_leaves=4)
    )


@pytest.mark.slow
@given(
    mappings(WORDS | st.lists(WORDS, max_size=2)),
    mappings(WORDS | st.none()),
    st.sampled_from([True, False, None]),
    st.sampled_from([None, '"', "|"]),
)
def test_any_layout_is_merged_as_the_standard_says(old, changes, flow, style):
    text = yaml.safe_dump(old, default_flow_style=flow, default_style=style, width=30)
    new = yaml.load(edited_text(text, changes), yaml.BaseLoader)
    assert dict(leaves(new)) == dict(leaves(merged(old, changes)))

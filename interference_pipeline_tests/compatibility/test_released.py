"""Whatever a release stored opens whole, and whatever used it keeps working. See record.py."""

import json
import re
import tarfile
from pathlib import Path
from unittest.mock import ANY

import pytest

from interference_pipeline.lifecycle.stages import interference_test
from interference_pipeline.orchestration.instance import open_instance
from interference_pipeline.warehouse.home import Home
from interference_pipeline_tests.compatibility.surface import public_surface
from interference_pipeline_tests.compatibility.tour import carry_on, names_in, read_stored
from interference_pipeline_tests.world import succeeds

pytestmark = pytest.mark.dagster_on_disk
HERE = Path(__file__).parent
FIRST_STAGES = {"draft": "designed", "finished": "final", "interim": "interim"}
LATER_KINDS = ("by_cluster", "from_a_log", "market", "pilot", "ramp")
# By release: the stage of each experiment in its home, and the runs that Dagster has recorded.
RELEASES = {
    "format-1": (FIRST_STAGES, 9),
    "0.2.0": (FIRST_STAGES | dict.fromkeys(LATER_KINDS, "final"), 24),
}

# Of these only the presence and the type are promised.
WORDING = r"\.(headline|message|warnings|assumptions|note|stale|waiting_for)$"
# A new result is named by its content, which a further field changes, as it does the page's size.
RECOMPUTED = r"^\.(analyze \w+\.version|verify\.versions|prune\.removed\.\d+\.bytes)$"


def broken_promises(released, now, free=WORDING, path=""):
    """Where today's answer lacks or changes a part of the released one. It may add fields."""
    if isinstance(released, dict) and isinstance(now, dict):
        for key, value in released.items():
            if key in now:
                yield from broken_promises(value, now[key], free, f"{path}.{key}")
            else:
                yield f"{path}.{key} is gone"
    elif re.search(free, path):
        if released is not None and type(now) is not type(released):
            yield f"{path} was {released!r} and is {now!r}"
    elif path.endswith(".checks") and released and isinstance(now, list):
        # A later release may add checks.
        by_name = ({check["name"]: check for check in checks} for checks in (released, now))
        yield from broken_promises(*by_name, free, path)
    elif isinstance(released, list) and isinstance(now, list) and len(released) == len(now):
        for at, pair in enumerate(zip(released, now, strict=True)):
            yield from broken_promises(*pair, free, f"{path}.{at}")
    elif now != (pytest.approx(released) if isinstance(released, float) else released):
        yield f"{path} was {released!r} and is {now!r}"


def as_released(answer):
    """The one result corrected since format-1: `launch` and `bias` are no longer linear.

    Its figures must still be there, so they are put back in those places.
    """
    if not isinstance(answer, dict):
        return answer
    answer = {key: as_released(value) for key, value in answer.items()}
    if (linear := answer.get("linear_launch")) and answer["launch"]:
        assert set(answer["launch"]) == set(answer["bias"]) == set(linear)
        error = answer["unit"]["estimate"] - linear["estimate"]
        answer |= {"launch": linear, "bias": dict.fromkeys(linear, ANY) | {"estimate": error}}
    return answer


def unpacked(release, folder):
    with tarfile.open(HERE / f"{release}.tar.xz") as archive:
        # Python has the filter from 3.11.4 on.
        archive.extraction_filter = getattr(tarfile, "data_filter", None)
        archive.extractall(folder)
    return folder / "home", json.loads((folder / "answers.json").read_text())


@pytest.fixture(params=RELEASES)
def release(request):
    return request.param


@pytest.fixture
def released(release, tmp_path):
    return unpacked(release, tmp_path)


def by_an_earlier_method(home):
    stored = Home.at(home).store("finished").latest("interference_test")
    return stored.revision < interference_test.STAGE.revision


def test_the_comparison_allows_additions_and_nothing_else():
    old = {"a": [{"b": 1.0, "message": "x"}], "c": None}
    assert not list(broken_promises(old, {"a": [{"b": 1.0, "message": "y", "d": 2}], "c": None}))
    assert list(broken_promises(old, {"a": [{"b": 1.1}], "c": 0})) == [
        ".a.0.b was 1.0 and is 1.1",
        ".a.0.message is gone",
        ".c was None and is 0",
    ]
    a, b = ({"name": name, "status": "pass"} for name in "ab")
    assert not list(broken_promises({"checks": [b]}, {"checks": [a, b]}))
    assert list(broken_promises({"checks": [a, b]}, {"checks": [a | {"status": "fail"}]})) == [
        ".checks.a.status was 'pass' and is 'fail'",
        ".checks.b is gone",
    ]


def test_released_signatures_flags_and_keys_remain(release):
    promised, now = set((HERE / f"{release}.txt").read_text().splitlines()), set(public_surface())
    # What was required may become optional.
    names = {line.rpartition(": ")[0] for line in now}
    assert {p for p in promised - now if p.removesuffix(": required") not in names} == set()
    # What was released must not come to need something more.
    owners = {re.sub(r"(\(|\.\w+:| --| argument).*", "", line) for line in promised}
    required = {line for line in now - promised if line.endswith("required")}
    assert {r for r in required if re.sub(r"(\(|\.\w+:| --| argument).*", "", r) in owners} == set()


def test_all_that_is_stored_reads_as_it_did(release, released):
    (home, answers), (stages, runs) = released, RELEASES[release]
    now = read_stored(home, succeeds)
    rows = {row["name"]: row for row in now["status"]["experiments"]}
    assert {name: row["stage"] for name, row in rows.items()} == stages
    assert {row["problem"] for row in rows.values()} == {None}
    is_stale = "interference_test was made by an earlier method" in rows["finished"]["stale"]
    assert is_stale == by_an_earlier_method(home)
    assert list(broken_promises(answers["stored"], now, r"\.(headline|stale)$")) == []
    with open_instance(Home.at(home)) as instance:
        assert [run.is_success for run in instance.get_runs()] == [True] * runs


def test_every_stored_version_verifies(released):
    home, _ = released
    for name in names_in(home):
        rows = succeeds("verify", name, "--home", home)["versions"]
        assert all(row["intact"] for row in rows)
        assert {row["reproduced"] for row in rows if row["asset"] == "arm_assignments"} == {True}
        tests = [row["earlier_method"] for row in rows if row["asset"] == "interference_test"]
        assert tests == [by_an_earlier_method(home)] * len(tests)


@pytest.mark.slow
def test_each_experiment_carries_on_as_it_would_have(release, released):
    home, answers = released
    now = carry_on(home, succeeds, answers["reviewed"])
    assert now["launch"]["version"] == answers["reviewed"]
    assert now["analyze interim"]["status"] == "final"
    comparable = as_released(now) if release == "format-1" else now
    assert list(broken_promises(answers["next"], comparable, f"{WORDING}|{RECOMPUTED}")) == []
    assert set(answers["next"]["verify"]["versions"][0]) <= set(now["verify"]["versions"][0])
    assert all(succeeds("verify", name, "--home", home)["ok"] for name in names_in(home))

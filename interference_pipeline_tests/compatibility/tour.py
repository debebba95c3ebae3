"""What a user does with a home. A release records its answers, and later ones must match them."""

import hashlib
import json
import shutil
from pathlib import Path

import duckdb

import interference_pipeline as ip

FIRST_NAMES = ("finished", "interim", "draft")
EXPORTS = ("csv", "jsonl", "growthbook", "launchdarkly", "flagd")


def names_in(home):
    """The experiments that every recorded home has, then those that a later release added."""
    added = {file.stem for file in home.glob("experiments/*.yaml")} - {*FIRST_NAMES, "new"}
    return [*FIRST_NAMES, *sorted(added)]


def read_stored(home, run):
    """Nothing here computes anything. `run` takes a command's arguments and gives its JSON."""
    found = {"status": run("status", "--home", home), "history": {}, "results": {}, "assets": {}}
    for name in names_in(home):
        found["history"][name] = run("history", name, "--home", home)
        for row in found["history"][name]["versions"]:
            asset, version = row["asset"], row["version"]
            if asset != "report":
                rows = ip.read_asset(name, asset, version, home=home)
                found["assets"][f"{name} {asset} {version}"] = _digest(rows.to_csv())
            if asset == "interference_test":
                result = ip.read_result(name, version, home=home)
                found["results"][f"{name} {version}"] = result.model_dump(mode="json")
    found["exports"] = {kind: _export(home, run, "finished", kind) for kind in EXPORTS}
    return found | {"tables": _tables(home)}


def carry_on(home, run, reviewed):
    """The next step of each experiment, then every other command."""
    for file in (home / "later").iterdir():
        shutil.copy(file, home / "activity")
    graph, table = home / "edges.csv", home / "table.csv"
    found = {
        "launch": run("launch", "draft", "--version", reviewed, "--home", home),
        "served": _export(home, run, "draft", "csv"),
        "analyze interim": run("analyze", "interim", "--home", home),
        "analyze finished": run("analyze", "finished", "--home", home),
        **{
            f"analyze {name}": run("analyze", name, "--home", home)
            for name in names_in(home)[len(FIRST_NAMES) :]
        },
        "design": run("design", "draft", "--home", home),
        "plan": run("plan", "draft", "--home", home),
        "simulate": run("simulate", "draft", "--spillover", 1, "--home", home),
        "export": run("export", "draft", "--format", "parquet", "--home", home),
        "init": run("init", "new", "--graph", graph, "--home", home),
        "analyze-table": run("analyze-table", table, "--graph", graph, "--baseline", "before"),
        "cluster": run(
            "cluster", graph, "--clusters", 9, "--method", "reldg", "--out", home / "clusters.csv"
        ),
        "prune": run("prune", "draft", "--home", home),
        "verify": run("verify", "draft", "--home", home),
    }
    return json.loads(json.dumps(found).replace(str(home), "HOME"))


def _export(home, run, name, kind):
    files = map(Path, run("export", name, "--format", kind, "--home", home)["files"])
    return {file.name: _digest(file.read_text()) for file in files}


def _tables(home):
    """By table and column: its type, and a digest of its values."""
    found = {}
    with duckdb.connect(home / "warehouse/warehouse.duckdb", read_only=True) as warehouse:
        for (table,) in warehouse.execute("show tables").fetchall():
            for column, kind, *_ in warehouse.execute(f"describe {table}").fetchall():
                query = f'select experiment, version, "{column}" from {table} order by all'
                values = warehouse.execute(query).fetchall()
                found.setdefault(table, {})[column] = f"{kind} {_digest(repr(values))}"
    return found


def _digest(text):
    return hashlib.sha256(text.encode()).hexdigest()[:16]

"""Each export, opened by the program that is to serve it. The platforms' SDKs run offline."""

import json
import sqlite3
from contextlib import closing

import pyarrow as pa

from interference_pipeline.warehouse import exports


def assignment(ids):
    variants = [("treatment", "control", None)[at % 3] for at in range(len(ids))]
    arms = ["unit" if variant else "outside" for variant in variants]
    numbers = {"cluster_id": range(len(ids)), "stratum": [0] * len(ids)}
    return pa.table({"unit_id": ids} | numbers | {"arm": arms, "variant": variants})


def lists(files):
    return {file.stem: file.read_text().splitlines() for file in files}


def flagd(rows, folder, newcomers=None):
    from openfeature.contrib.provider.flagd import FlagdProvider
    from openfeature.contrib.provider.flagd.config import ResolverType
    from openfeature.evaluation_context import EvaluationContext

    exports.write_flagd(rows, file := folder / "flagd.json", "exp", newcomers)
    provider = FlagdProvider(resolver_type=ResolverType.FILE, offline_flag_source_path=str(file))
    provider.initialize(EvaluationContext())
    yield lambda key: provider.resolve_string_details("exp", "error", EvaluationContext(key)).value
    provider.shutdown()


def growthbook(rows, folder):
    from growthbook import GrowthBook

    groups = lists(
        exports.write_id_lists(rows, folder / "lists", "growthbook", allow_formulas=False)
    )
    rules = [
        {"condition": {"id": {"$inGroup": name}}, "force": name.split("-")[0]} for name in groups
    ]
    client = GrowthBook(
        features={"exp": {"defaultValue": "outside", "rules": rules}}, saved_groups=groups
    )

    def served(key):
        client.set_attributes({"id": key})
        return client.get_feature_value("exp", "error")

    yield served
    client.destroy()


def launchdarkly(rows, folder, **segment):
    from ldclient import Config, Context, LDClient
    from ldclient.integrations import Files

    groups = lists(
        exports.write_id_lists(rows, folder / "lists", "launchdarkly", allow_formulas=False)
    )
    names = ["outside", "treatment", "control"]
    rules = [
        {
            "variation": names.index(name.split("-")[0]),
            "clauses": [{"attribute": "", "op": "segmentMatch", "values": [name]}],
        }
        for name in groups
    ]
    flag = {"on": True, "variations": names, "fallthrough": {"variation": 0}, "rules": rules}
    known = {"version": 1, "salt": ""}
    data = {
        "flags": {"exp": {"key": "exp"} | known | flag},
        "segments": {n: {"key": n, "included": ids} | known | segment for n, ids in groups.items()},
    }
    (file := folder / "flags.json").write_text(json.dumps(data))
    source = Files.new_data_source(paths=[str(file)])
    with LDClient(Config("made-up", update_processor_class=source, send_events=False)) as client:
        yield lambda key: client.variation("exp", Context.create(key), "error")


def sqlite_file(rows, folder):
    exports.write_sqlite(rows, file := folder / "assignment.sqlite")
    query = "select variant from assignment where unit_id = ?"
    with closing(sqlite3.connect(file)) as database:
        (plan,) = database.execute(f"explain query plan {query}", ["a"])
        assert "USING PRIMARY KEY" in plan[-1]
        yield lambda key: (database.execute(query, [key]).fetchone() or [None])[0] or "outside"

"""Records a release: a small home that it made, its answers on that home, and its public surface.

With the release installed, and before any other change, run

    python interference_pipeline_tests/compatibility/record.py /srv/interference NAME

The first argument is a new folder to work in; its path ends up in the home's notes. Never record a
release again with later code. Record each new release beside the old ones.

| NAME | Commit | Its home has |
|---|---|---|
| format-1 | b9f5fba | A finished, an interim and a draft experiment |
| 0.2.0 | 619ee63 | Those, a graph from a log, a market, a ramp and a test by cluster |
"""

import json
import subprocess
import sys
import tarfile
from pathlib import Path

import numpy as np
import pandas as pd
from surface import public_surface
from tour import carry_on, names_in, read_stored

import interference_pipeline as ip

UNITS, CIRCLE = 480, 20
SOURCES = """\
graph: ../edges.csv
activity: {path: ../activity, unit: member, date: day}
metrics:
  sessions: {column: sessions, cap: 0.999}
  click_rate: {column: clicks, per: views}
"""
EXPERIMENTS = {
    "finished": """\
start: 2025-03-03
end: 2025-03-06
design: {clusters: 24, method: reldg, strata: 2}
""",
    "interim": """\
start: 2025-03-07
end: 2025-03-10
design: {clusters_file: ../circles.csv, treated: 0.4}
analysis: {test: combined}
""",
    "draft": """\
start: 2025-03-09
end: 2025-03-12
design: {method: reldg, sample: 0.8}
""",
}
FROM_A_LOG = """\
graph: {path: ../messages.csv, source: sender, target: receiver, date: at, days: 12, repeats: count}
activity: {path: ../messages.csv, unit: sender, date: at}
metrics:
  texts: {column: receiver, aggregate: count, where: {kind: [text, voice]}}
  received: {column: sender, unit: receiver, aggregate: count}
  contacts: {column: receiver, aggregate: distinct}
start: 2025-03-03
end: 2025-03-06
design: {clusters: 24, method: reldg}
"""
MARKET = """\
graph: {path: ../views.csv, source: listing, via: buyer, date: at, repeats: count}
activity: {path: ../views.csv, unit: listing, date: at}
metrics:
  views: {column: buyer, aggregate: count}
start: 2025-03-03
end: 2025-03-06
design: {clusters: 24}
"""
PHASES = {
    "pilot": ("2025-03-03", "2025-03-05", "{clusters: 48, method: reldg, sample: 0.25}"),
    "ramp": ("2025-03-06", "2025-03-08", "{follows: pilot, sample: 0.5}"),
    "by_cluster": ("2025-03-09", "2025-03-11", "{apart_from: [ramp], unit_arm: 0}"),
}


def run(*arguments):
    line = [Path(sys.executable).with_name("interference"), *map(str, arguments), "--json"]
    return json.loads(subprocess.run(line, stdout=subprocess.PIPE, check=True).stdout)


class Network:
    """Made-up circles of friends, whose sessions rise with their own and friends' treatment."""

    def __init__(self, home):
        self.home, self.random = home, np.random.default_rng(0)
        self.ids = np.array([f"m{unit:03}" for unit in range(UNITS)])
        self.habit = self.random.gamma(16, 0.5, UNITS)
        member = self.random.integers(UNITS, size=5 * UNITS)
        near = member // CIRCLE * CIRCLE + self.random.integers(CIRCLE, size=len(member))
        friend = np.where(self.random.random(len(member)) < 0.85, near, member[::-1])
        self.links = np.zeros((UNITS, UNITS))
        self.links[member, friend] = self.links[friend, member] = member != friend
        self.write("edges.csv", source=self.ids[member], target=self.ids[friend])
        self.write("circles.csv", unit_id=self.ids, cluster_id=np.arange(UNITS) // CIRCLE)

    def write(self, file, **columns):
        (self.home / file).parent.mkdir(parents=True, exist_ok=True)
        pd.DataFrame(columns).to_csv(self.home / file, index=False)

    def rate(self, name):
        treated = ip.read_asset(name, "arm_assignments", home=self.home)["variant"].eq("treatment")
        return self.habit + treated.to_numpy() + 4 * self.links @ treated / self.links.sum(axis=1)

    def write_days(self, first, last, rate, folder="activity"):
        for day in pd.date_range(first, last).date:
            views = self.random.poisson(6, UNITS)
            counts = {"sessions": self.random.poisson(rate), "views": views}
            clicks = self.random.binomial(views, 0.2)
            self.write(f"{folder}/{day}.csv", member=self.ids, day=day, **counts, clicks=clicks)

    def write_logs(self):
        """Messages along the friendships, and views by buyers who mostly keep to one circle."""
        rows, start = 9000, np.datetime64("2025-02-11T00:00")
        at = start + np.sort(self.random.integers(24 * 24 * 60, size=rows))
        sender, receiver = self.ids[self.random.choice(np.argwhere(self.links), rows).T]
        kind = self.random.choice(["text", "voice", "photo"], rows)
        self.write("messages.csv", sender=sender, receiver=receiver, at=at, kind=kind)
        buyer = self.random.integers(UNITS, size=rows)
        near = buyer // CIRCLE * CIRCLE + self.random.integers(CIRCLE, size=rows)
        listing = np.where(self.random.random(rows) < 0.85, near, buyer[::-1])
        self.write("views.csv", listing=self.ids[listing], buyer=buyer, at=at)


def add_later_kinds(network):
    """The kinds of experiment that 0.2.0 brought."""
    home = network.home

    def launch(name, text):
        (home / f"experiments/{name}.yaml").write_text(text)
        run("design", name, "--home", home)
        run("launch", name, "--home", home)

    network.write_logs()
    for name, text in (("from_a_log", FROM_A_LOG), ("market", MARKET)):
        launch(name, text)
        run("analyze", name, "--home", home)
    network.write_days("2025-02-25", "2025-03-02", network.habit, "phases")
    for name, (start, end, design) in PHASES.items():
        sources = SOURCES.replace("../activity", "../phases")
        launch(name, f"{sources}start: {start}\nend: {end}\ndesign: {design}\n")
        network.write_days(start, end, network.rate(name), "phases")
        run("analyze", name, "--home", home)


def make_home(home):
    network = Network(home)
    (home / "experiments").mkdir()

    def design(name, more=""):
        (home / f"experiments/{name}.yaml").write_text(SOURCES + EXPERIMENTS[name] + more)
        run("design", name, "--home", home)

    network.write_days("2025-02-23", "2025-03-02", network.habit)
    design("finished", "exposures: ../served.csv\n")
    run("launch", "finished", "--home", home)
    served = pd.read_csv(home / "exports/finished/assignment.csv")
    served[["unit_id", "variant"]].to_csv(home / "served.csv", index=False)
    for first, last in (("2025-03-03", "2025-03-04"), ("2025-03-05", "2025-03-06")):
        network.write_days(first, last, network.rate("finished"))
        run("analyze", "finished", "--home", home)
    before, outcome = (network.random.poisson(r) for r in (network.habit, network.rate("finished")))
    served.assign(before=before, outcome=outcome).to_csv(home / "table.csv", index=False)

    design("interim")
    run("launch", "interim", "--home", home)
    network.write_days("2025-03-07", "2025-03-08", network.rate("interim"))
    run("analyze", "interim", "--home", home)
    network.write_days("2025-03-09", "2025-03-10", network.rate("interim"), "later")

    design("draft", "seed: 1\n")
    design("draft", "seed: 2\n")
    add_later_kinds(network)


def anonymous(member):
    member.uid, member.gid, member.uname, member.gname = 0, 0, "", ""
    return member


def record(home, release):
    make_home(home)
    assert all(run("verify", name, "--home", home)["ok"] for name in names_in(home))
    answers = {"stored": read_stored(home, run)}
    here = Path(__file__).parent
    with tarfile.open(here / f"{release}.tar.xz", "w:xz") as archive:
        archive.add(home, "home", filter=anonymous)
        answers["reviewed"] = run("status", "draft", "--home", home)["experiments"][0]["version"]
        answers["next"] = carry_on(home, run, answers["reviewed"])
        answers["demo"] = run("demo", "--home", home)
        (home / "answers.json").write_text(json.dumps(answers, indent=1))
        archive.add(home / "answers.json", "answers.json", filter=anonymous)
    (here / f"{release}.txt").write_text("\n".join(public_surface()) + "\n")


if __name__ == "__main__":
    record(Path(sys.argv[1]).resolve(), sys.argv[2])

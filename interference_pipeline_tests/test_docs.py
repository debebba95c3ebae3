"""The commands and the Python in the docs, run as they are written."""

import re
import shlex
import shutil

import numpy as np
import pandas as pd
import pytest

import interference_pipeline as ip
from interference_pipeline import spec
from interference_pipeline.clustering.multilevel import kaminpar_is_installed
from interference_pipeline.inference import estimands
from interference_pipeline.inputs.experiment_file import read_settings
from interference_pipeline.networks import kinds
from interference_pipeline_tests.world import ROOT, World, command

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page):
    return re.findall(r"(?ms)^```(\w+)\n(.*?)^```", (ROOT / page).read_text())


def follow(page):
    """Yields each command's line and output once it has run. `make` has CI for its test."""
    names = {}
    for language, text in blocks(page):
        if language == "python":
            exec(text, names)
        for line in text.splitlines() if language == "sh" else ():
            program, *arguments = shlex.split(line, comments=True)
            if program == "interference":
                outcome = command(*arguments)
                assert outcome.code == 0, outcome.err
                yield line, outcome.out
            else:
                assert program == "make"


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("INTERFERENCE_HOME", raising=False)


@pytest.mark.slow
def test_the_readme_gets_from_two_files_to_a_decision(fresh, tmp_path, capsys):
    def copy_activity():
        fresh.read_activity().to_csv("activity.csv", index=False)

    shutil.copy(fresh.graph, "connections.csv")
    copy_activity()
    fresh.store = World(tmp_path / "data").home.store("feed")
    for line, out in follow("README.md"):
        if " launch " in line:
            fresh.write_activity(days=14, spillover=1.5)
            copy_activity()
            outcome = fresh.read_activity().groupby("unit_id")["sessions"].mean().rename("outcome")
            old_test = fresh.assignment().query("arm == 'unit'").join(outcome, on="unit_id")
            old_test[["unit_id", "variant", "outcome"]].to_csv("old_test.csv", index=False)
        if " analyze " in line:
            assert out.startswith("Ship: ") and "Interference detected" in out
    assert "Interference detected" in (tmp_path / "data/reports/feed.html").read_text()
    assert "neighbour test" in capsys.readouterr().out


@pytest.mark.skipif(not kaminpar_is_installed(), reason="the README's clusters need KaMinPar")
@pytest.mark.slow
def test_the_readme_shows_the_demos_real_output():
    out = "\n".join(line.rstrip() for line in command("demo").out.splitlines())
    for part in dict(blocks("README.md"))["text"].split("…\n"):
        assert part.strip() in out


@pytest.mark.dagster_on_disk
@pytest.mark.slow
@pytest.mark.takes_minutes
def test_the_walkthrough_goes_from_interim_to_final():
    analyses = [out for line, out in follow("docs/walkthrough.md") if " analyze " in line]
    assert "after 3 of 14 days" in analyses[0] and "Interference detected" in analyses[1]


@pytest.mark.slow
def test_a_feature_goes_from_its_pilot_through_a_ramp_to_a_test_by_cluster():
    shown = dict(follow("docs/pilot-to-launch.md"))
    assert "Then treated" in shown["interference analyze ramp --details"]
    assert "all by cluster" in shown["interference plan ramp_by_cluster --splits"]
    assert shown["interference analyze ramp_by_cluster"].startswith("Ship: ")


def test_the_reference_has_a_valid_example_and_every_setting(tmp_path):
    (tmp_path / "e.yaml").write_text(blocks("docs/experiment-file.md")[0][1])
    assert read_settings(tmp_path / "e.yaml", spec.Experiment).primary == "sessions"
    manual = "".join(page.read_text() for page in PAGES)
    models = [
        m for m in vars(spec).values() if isinstance(m, type) and issubclass(m, spec.Settings)
    ]
    keys = {field.alias or key for model in models for key, field in model.model_fields.items()}
    assert {key for key in keys if not re.search(rf"[`.]{key}[`:]", manual)} == set()


def test_the_guide_to_variants_has_a_valid_example(tmp_path):
    (tmp_path / "e.yaml").write_text(blocks("docs/breakdowns.md")[0][1])
    shares = read_settings(tmp_path / "e.yaml", spec.Experiment).design.variant_shares
    assert shares == {"control": 0.5, "long": 0.25, "short": 0.25}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\(([\w./-]*)#?([\w-]*)\)", page.read_text()):
        headings = re.findall(r"(?m)^#+ (.*)", (page.parent / file if file else page).read_text())
        # A heading's anchor drops its punctuation.
        anchors = [re.sub(r"[^\w -]", "", text.lower()).replace(" ", "-") for text in headings]
        assert anchor in ["", *anchors]


def test_the_example_of_a_dagster_project_loads():
    (example,) = [text for language, text in blocks("docs/operating.md") if language == "python"]
    exec(example, names := {})
    assert names["defs"].resolve_job_def("ab_design_experiment").asset_layer


def test_the_architectures_estimand_and_kind_of_network_work(monkeypatch):
    monkeypatch.setattr(estimands, "ESTIMATORS", dict(estimands.ESTIMATORS))
    for language, text in blocks("docs/architecture.md"):
        if language == "python":
            exec(text, names := {})
    monkeypatch.setattr(kinds, "GraphKind", names["HouseholdKind"])
    homes, random = np.arange(4000).reshape(-1, 2), np.random.default_rng(0)
    treated = random.integers(2, size=4000)
    outcome = random.normal(5, 1, 4000) + treated + 2 * treated[homes[:, ::-1].ravel()]
    table = pd.DataFrame({"unit_id": range(4000), "variant": treated, "outcome": outcome})
    result = ip.analyze(table, graph=pd.DataFrame(homes, columns=["source", "target"]))
    rows = result.to_frame().set_index("estimand")
    assert rows.loc["total", "estimate"] == pytest.approx(4000 * result.unit_effect)
    assert rows.loc["launch", "low"] < 3 < rows.loc["launch", "high"]
    assert "housemates" in str(result)

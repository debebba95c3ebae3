import pytest

from interference_pipeline.errors import InputError
from interference_pipeline.inputs.experiment_file import read_settings
from interference_pipeline.spec import Experiment

BASE = "graph: g.csv\nstart: 2026-03-02\nend: 2026-03-15\n"


def read(folder, text):
    (folder / "e.yaml").write_text(text)
    return read_settings(folder / "e.yaml", Experiment)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            BASE + "design:\n  strata: 2\n  clustres: 9\n",
            "line 6: design: unknown key 'clustres'. Did you mean 'clusters'",
        ),
        (BASE + "design: {treated: 1.5}\n", "line 4: design.treated: must be less than 1"),
        (BASE + "design: {clusters: many}\n", "design.clusters: must be a valid integer"),
        (BASE + "analysis: {alpha: nan}\n", "analysis.alpha"),
        (BASE + "seed: 1\nseed: 2\n", "line 5: 'seed' is given twice"),
        (BASE.replace("03-15", "02-30"), "line 3: end: '2026-02-30' is not a date"),
        (BASE.replace("03-15", "03-01"), "`end`"),
        (BASE + "activity: a.csv\n", "`activity` needs `metrics`"),
        (BASE + "seed: [1\n", "not valid YAML"),
        (BASE + "seed: " + "[" * 9000, "nesting"),
        (BASE + "a: &a [1]\nb: *a\n", "line 5: aliases"),
        (BASE + "#" * 300_000, "over 256,000 bytes"),
        ("", "graph: this key is required"),
    ],
    ids=lambda value: value[-20:],
)
def test_mistakes_are_named(tmp_path, text, message):
    with pytest.raises(InputError, match=f"e.yaml.*{message}"):
        read(tmp_path, text)


def test_no_break_spaces_from_a_web_page_are_spaces(tmp_path):
    assert read(tmp_path, BASE + "design:\n\xa0\xa0clusters:\xa09\n").design.clusters == 9


def test_values_are_not_reinterpreted(tmp_path):
    spec = read(
        tmp_path,
        BASE
        + (
            "seed: 010\ndesign:\nmetrics: {no: {column: 007}}\nexposures: {path: x, treatment: "
            "on, control: [0]}\n"
        ),
    )
    assert (spec.seed, spec.metrics["no"].column, spec.exposures.treatment) == (10, "007", ["on"])

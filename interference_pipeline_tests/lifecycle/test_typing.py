import subprocess
import sys

import pytest

from interference_pipeline_tests.world import ROOT

MISSPELLINGS = {
    "settings.seed": "settings.sead",
    "clusters.version,": "clusters.facts.rho,",
    "fewest_clusters=": "fewest=",
    "seed=run.seed": "sede=run.seed",
}


@pytest.mark.slow
def test_mypy_rejects_a_misspelt_setting_or_fact(tmp_path):
    text = (ROOT / "interference_pipeline/lifecycle/stages/strata.py").read_text()
    for right, wrong in MISSPELLINGS.items():
        text = text.replace(right, wrong)
    (tmp_path / "misspelt.py").write_text(text)
    line = [sys.executable, "-m", "mypy", tmp_path / "misspelt.py"]
    errors = subprocess.run(line, cwd=ROOT, capture_output=True, text=True).stdout
    assert all(f'"{word}"' in errors for word in ("sead", "rho", "fewest", "sede")), errors

"""The page that lists a home's experiments."""

from interference_pipeline.report.names import TONES
from interference_pipeline.report.records import Rows
from interference_pipeline.report.render import templates


def render_index(experiments: Rows, dagster: str | None) -> str:
    """`experiments` are as `status` gives them, with where their pages are."""
    rows = []
    for found in experiments:
        words = found["result"]["answer"] if found["result"] else ""
        rows.append(found | {"answer": words, "tone": TONES.get(words, "waiting")})
    return templates().get_template("index.html").render(experiments=rows, dagster=dagster)

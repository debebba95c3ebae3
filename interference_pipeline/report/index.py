"""The page that lists a home's experiments."""

from interference_pipeline.report.names import CONCLUSIONS, TONES, VERDICTS
from interference_pipeline.report.records import Rows
from interference_pipeline.report.render import templates


def render_index(experiments: Rows, dagster: str | None) -> str:
    """`experiments` are as `status` gives them, with where their pages are."""
    rows = []
    for found in experiments:
        result, answer = found["result"], None
        if result:
            conclusion = result["conclusion"]
            answer = CONCLUSIONS[conclusion] if conclusion else VERDICTS[result["verdict"]]
        rows.append(found | {"answer": answer, "tone": TONES.get(answer or "", "waiting")})
    return templates().get_template("index.html").render(experiments=rows, dagster=dagster)

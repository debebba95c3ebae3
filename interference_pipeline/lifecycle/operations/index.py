"""reports/index.html, which lists every experiment."""

from interference_pipeline.lifecycle.operations.status import status_of
from interference_pipeline.report.overviews import render_index
from interference_pipeline.warehouse.home import Home


def index_page(home: Home, dagster: str | None = None) -> str:
    """Served live beside `dagster`, it links there, and looks at the sources for changes too."""
    rows = [
        status_of(home, name, with_staleness=dagster is not None)
        | {
            "report": report.name if (report := home.report(name)).exists() else None,
            "has_exports": home.exports(name).is_dir(),
        }
        for name in home.active_names()
    ]
    return render_index(rows, dagster)


def refresh_index(home: Home) -> None:
    if home.names() or home.index.exists():
        home.publish(home.index, index_page(home))

"""The page of Dagster to which a report's link to a job leads. Opening one starts no run."""

from urllib.parse import quote, urlencode

import yaml

from interference_pipeline.orchestration.launchpads import edit_config, launch_config
from interference_pipeline.orchestration.resources import PARTITION
from interference_pipeline.orchestration.site import Site

LOCATION = "interference"
"""The name of the code location that `interference ui` loads."""
LAUNCHPADS = {"edit_experiment": edit_config, "launch_experiment": launch_config}
WITHOUT_CONFIG = ("plan_experiment", "design_experiment", "analyze_experiment")


class _BlockDumper(yaml.SafeDumper):
    """Writes a text of several lines as paragraphs, without quotes or escapes."""

    def represent_scalar(self, tag: str, value: str, style: str | None = None) -> yaml.ScalarNode:
        return super().represent_scalar(tag, value, ">" if "\n" in value else style)


def job_page(site: Site, job: str | None, name: str | None) -> str | None:
    """The path of the page from which to run the job; None if it or the experiment is unknown."""
    if job not in ("new_experiment", *LAUNCHPADS, *WITHOUT_CONFIG):
        return None
    if name and name not in site.home.active_names():
        return None
    page = f"/locations/{LOCATION}/jobs/{job}"
    if not name or job == "new_experiment":
        return page if job in WITHOUT_CONFIG else f"{page}/playground"
    config = f"# Press Launch Run to run {job} for {name}.\n{{}}\n"
    if job in LAUNCHPADS:
        config = yaml.dump(LAUNCHPADS[job](site, name), Dumper=_BlockDumper, allow_unicode=True)
    query = {"config": config, "tags[0][key]": PARTITION, "tags[0][value]": name}
    return f"{page}/playground/setup?{urlencode(query, quote_via=quote)}"

"""The stage that writes the report: of the design and, once there is one, of the result."""

from interference_pipeline.inference.look import Look
from interference_pipeline.lifecycle import stored
from interference_pipeline.lifecycle.settings import as_json
from interference_pipeline.lifecycle.stage import Run, Stage, Work
from interference_pipeline.report.dossier import DesignFacts, Dossier
from interference_pipeline.spec import Experiment
from interference_pipeline.warehouse.versions import Json, Version

PAGE = "report.html"
DESIGN_ASSETS = (
    "graph_snapshot",
    "baseline_activity",
    "balanced_clusters",
    "strata",
    "arm_assignments",
    "pre_period_balance",
)


def design_facts(versions: dict[str, Version]) -> DesignFacts:
    facts = {name: versions[name].facts for name in DESIGN_ASSETS}
    balance = facts["pre_period_balance"]
    metrics = versions["pre_period_balance"].manifest.settings["metrics"]
    return DesignFacts(
        version=versions["arm_assignments"].id,
        graph=facts["graph_snapshot"],
        clusters=facts["balanced_clusters"],
        strata=facts["strata"]["strata"],
        cells={key: value for key, value in facts["arm_assignments"].items() if key != "contrast"},
        metric=metrics[0]["name"] if metrics and facts["baseline_activity"]["metrics"] else None,
        power=balance["power"],
        assumptions=balance["assumptions"],
        checks=balance["checks"] + facts["baseline_activity"]["checks"],
        warnings=[warning for found in facts.values() for warning in found.get("warnings", [])],
    )


def _inputs(run: Run) -> list[str]:
    return [*DESIGN_ASSETS, *["interference_test"] * bool(run.store.latest("interference_test"))]


def _settings(run: Run) -> Json:
    """The earlier looks are copied in, so that the page can be made again from its manifest."""
    looks = {}
    for entry in run.store.log("interference_test"):
        if version := run.store.find("interference_test", entry.version):
            look = Look(**version.facts)
            name, result = look.primary
            if name == run.spec.primary and result.effects and result.effects.delta:
                looks[str(look.through)] = as_json(result.effects.delta)
    return {
        "name": run.name,
        "experiment": _settings_shown(run.spec),
        "launched": run.launch and str(run.launch.at.date()),
        "forced": bool(run.launch and run.launch.forced),
        "looks": dict(sorted(looks.items())),
    }


def _settings_shown(spec: Experiment) -> Json:
    """Defaults too, except the reader's, which say nothing about the experiment."""
    sources = {"graph", "activity", "exposures"}
    given = spec.model_dump(mode="json", include=sources, exclude_unset=True)
    return given | spec.model_dump(mode="json", exclude=sources, exclude_none=True)


def _write(work: Work) -> Json:
    # Loaded here because it brings matplotlib with it, which `status` should not wait for.
    from interference_pipeline.report.page import render_page

    inputs, test = work.inputs, work.inputs.get("interference_test")
    dossier = Dossier(
        **work.settings,
        design=design_facts(inputs),
        sizes=stored.column(inputs["balanced_clusters"], "units", "clusters").tolist(),
        balance=inputs["pre_period_balance"].read().to_pylist(),
        look=Look(**test.facts) if test else None,
        versions=(test.manifest.inputs if test else {})
        | {name: version.id for name, version in inputs.items()},
    )
    work.draft.write_page(PAGE, render_page(dossier))
    return {}


REPORT = Stage("report", "Writing the report", inputs=_inputs, settings=_settings, build=_write)

"""The words for a design, a plan and a simulation's truth."""

from interference_pipeline.errors import count
from interference_pipeline.inference.result import Result
from interference_pipeline.report.dossier import DesignFacts
from interference_pipeline.report.figures import ABSENT, margin_of, percent, point, rounded, span
from interference_pipeline.report.summary import EFFECTS, Grid, Summary, described
from interference_pipeline.simulation.outcomes import Truth
from interference_pipeline.simulation.planning import Power


def summarize_design(name: str, design: DesignFacts, *, launched: bool) -> Summary:
    failures, power = described(design.checks, "fail"), design.power
    state = (
        "is launched, and waits for its first result"
        if launched
        else "is designed and ready to launch"
    )
    advice = (
        f"Serve the files in exports/{name}, and run `interference analyze {name}` as activity arrives."
        if launched
        else f"Launch it with `interference launch {name} --version {design.version}`."
    )
    if failures and not launched:
        state, advice = "failed its balance check", "Do not launch it until you know why."
    seen = (
        "It cannot measure spillover: its clusters keep neighbours together no better than chance."
    )
    if power.detectable:
        where = f"in {design.metric}" if design.metric else "standard deviations"
        seen = (
            f"With 80% power, the Δ′ test can detect a spillover of {detectable(power.detectable, power.relative)} "
            f"{where}, and the combined test one of {detectable(power.detectable_combined, power.relative_combined)}."
        )
    cells = design.cells
    rows = [
        [f"{arm.title()} arm", *(f"{cells[f'{arm}_arm_{v}']:,}" for v in ("treatment", "control"))]
        for arm in ("unit", "cluster")
    ]
    outside = f"{count(cells['outside'], 'unit')} stay outside the experiment." * bool(
        cells["outside"]
    )
    gain = f"Strata {'remove' if power.strata_gain >= 0 else 'add'} {abs(power.strata_gain):.0%} of Δ′'s variance."
    return Summary(
        "trouble" if failures else "waiting",
        f"{name} {state}.",
        f"{describe_clusters(design.clusters)} {seen}",
        advice,
        grids=[Grid(["Units", "Treatment", "Control"], rows, outside)],
        notes=[
            f"The assignment is version {design.version}, in {design.strata:,} {'stratum' if design.strata == 1 else 'strata'}."
            + f" {gain}" * (design.strata > 1),
            *design.assumptions,
        ],
        failures=failures,
        warnings=design.warnings + described(design.checks, "warn"),
    )


def describe_clusters(figures: dict[str, float]) -> str:
    sizes = " to ".join(dict.fromkeys(f"{figures[key]:,}" for key in ("min_size", "max_size")))
    return (
        f"{figures['units']:,} units form {figures['clusters']:,} clusters of {sizes}, with ρ_C = "
        f"{figures['rho_c']:.3f} and {figures['edges_within']:.1%} of the {figures['edges']:,} edges inside clusters."
    )


def summarize_plan(
    name: str, candidates: list[Power], recommended: int, assumptions: list[str]
) -> Summary:
    rows = [
        [
            f"{power.clusters:,}" + " ←" * (power.clusters == recommended),
            f"{power.rho_c:.3f}",
            rounded(power.std_error),
            detectable(power.detectable, power.relative),
            detectable(power.detectable_combined, power.relative_combined),
            f"{power.strata:,}",
            f"{round(100 * power.strata_gain):+d}%".replace("-", "−")
            if power.strata > 1
            else ABSENT,
        ]
        for power in candidates
    ]
    header = ["Clusters", "ρ_C", "σ of Δ′", "Δ′ test", "Combined test", "Strata", "Their gain"]
    return Summary(
        "waiting",
        f"Use {recommended:,} clusters for {name}.",
        "Each test's column is the smallest spillover that it detects with 80% power. The gain from strata is the share of the variance that they remove.",
        f"`clusters: auto` takes this number. Run `interference design {name}`.",
        grids=[Grid(header, rows)],
        notes=assumptions,
    )


def truth_grid(result: Result, truth: Truth) -> Grid:
    known = {
        "unit": truth.direct,
        "delta": truth.delta,
        "spillover": truth.spillover,
        "launch": truth.launch,
    }
    rows = [
        [
            EFFECTS[key].removesuffix(" *"),
            rounded(value, margin_of(found), signed=True),
            point(found),
            span(found),
        ]
        for key, value in known.items()
        if (found := getattr(result.effects, key, None))
    ]
    return Grid(["Beside the truth", "Truth", "Estimate", "Interval"], rows)


def detectable(spillover: float | None, share: float | None) -> str:
    return (
        ABSENT
        if spillover is None
        else rounded(spillover, spillover) + (f" ({percent(share, share)})" if share else "")
    )

"""The words for a plan: what the best design detects, and what else would help."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from interference_pipeline.errors import n_of, quoted
from interference_pipeline.inputs.experiment_file import inline_yaml
from interference_pipeline.networks.kinds import kind_of_source
from interference_pipeline.record import as_json
from interference_pipeline.report.blocks import Summary, TextTable
from interference_pipeline.report.formatting import ABSENT, exact_percent, percent, rounded
from interference_pipeline.simulation.launch_power import LaunchPower
from interference_pipeline.simulation.plan import LONGEST_WEEKS, Advice, Gain, Option, Plan
from interference_pipeline.simulation.planning import LARGEST_LIKELY, LARGEST_LIKELY_IN_SD, Power
from interference_pipeline.spec import Experiment

BAR_WIDTH = 30
FEW_TIES_KEPT = 0.25
TESTS = {"delta": "the Δ′ test", "combined": "the combined test"}


@dataclass(frozen=True)
class PlanReport:
    """A plan, with the comparison of numbers of clusters that it started from."""

    name: str
    spec: Experiment
    is_launched: bool
    plan: Plan
    candidates: list[Power]
    recommended: int
    """The number of clusters that `clusters: auto` takes."""
    assumptions: list[str]
    warnings: list[str]
    """What is wrong with the activity on the days before the start."""

    def as_json(self) -> dict[str, Any]:
        return as_json(self.plan) | {
            "recommended": self.recommended,
            "candidates": list(map(as_json, self.candidates)),
            "assumptions": self.assumptions,
            "warnings": self.warnings,
        }


def summarize_plan(report: PlanReport) -> Summary:
    """The plan for the terminal and for Dagster. Its settings are shown apart, as code.

    Only its page has the designs that were compared, since their rough figures differ from these.
    """
    plan = report.plan
    tables = [lengths_table(plan, with_bars=True), advice_table(plan)]
    return Summary(
        "caution" if _is_weak(plan) or _misses_target(plan) else "neutral",
        _headline(report),
        " ".join(_explanation(report)),
        _next_step(report),
        tables=[table for table in tables if table.rows],
        notes=list(_limits(report)),
        warnings=report.warnings,
    )


def settings_text(plan: Plan) -> str:
    """The plan's settings as YAML, to paste."""
    lines = []
    for key, value in plan.settings.items():
        if isinstance(value, Mapping):
            lines += [f"{key}:", *(f"  {k}: {inline_yaml(v)}" for k, v in value.items())]
        else:
            lines.append(f"{key}: {inline_yaml(value)}")
    return "\n".join(lines)


def _headline(report: PlanReport) -> str:
    detects = report.plan.detects
    if not detects.launch:
        return f"No design of {report.name} that was tried gives a launch effect."
    unit = "" if report.plan.metric else " standard deviations"
    launch = f"a launch effect of {_launch_size(detects.launch)}{unit}"
    spillover = _size(detects.spillover, detects.relative_spillover)
    ending = (
        f", and a spillover of {spillover}"
        if _has_both_arms(report.plan) and detects.spillover
        else ""
    )
    when = f"In {_length(detects.days)}, the" if report.plan.metric else "The"
    return f"{when} best design of {report.name} detects {launch}{ending}."


def _explanation(report: PlanReport) -> Iterator[str]:
    plan, best = report.plan, report.plan.best
    if plan.metric:
        yield f"It finds such changes in {quoted(plan.metric)} four times in five."
    test = f", and gives the verdict by {TESTS[plan.test]}" if _has_both_arms(plan) else ""
    yield f"It has {_clusters(best)}, randomizes {_split(best)}{test}."
    if best.is_current:
        yield "The file has these clusters and this split already."
    elif plan.gain and plan.gain.is_clear and plan.gain.share > 0:
        yield f"It detects a launch effect {_change(plan.gain)} than the file's design does."
    elif plan.gain:
        yield "The file's own design is about as good."
    if plan.trigger_rate and (launch := plan.detects.launch):
        yield (
            f"If {exact_percent(plan.trigger_rate)} of the units reach the feature, that launch "
            f"effect is {rounded(launch.detectable / plan.trigger_rate)} for each one that does."
        )
    if _misses_target(plan) and not plan.by_length:
        yield "It does not reach your target."
    elif _misses_target(plan):
        yield f"It does not reach your target, and nor would {LONGEST_WEEKS} weeks seem to."
    elif plan.target and plan.by_length:
        yield f"Your target takes {_length(plan.detects.days)}, counting in whole weeks."
    elif _is_weak(plan):
        yield "Few features do that much, so expect an inconclusive result."
        if best.rho_c < FEW_TIES_KEPT:
            yield f"One cause is that even these clusters keep only {best.rho_c:.0%} of the ties."


def lengths_table(plan: Plan, *, with_bars: bool = False) -> TextTable:
    """What is detected at each length. The bars plot the launch effect in a terminal."""
    rows, lengths = [], [length for length in plan.by_length if length.launch]
    for length in lengths:
        assert length.launch and lengths[0].launch
        marks = " *" * length.is_extrapolated + " ←" * (length.days == plan.detects.days)
        row = [_length(length.days) + marks, _launch_size(length.launch)]
        row += [_size(length.spillover, length.relative_spillover)] * _has_both_arms(plan)
        bar = "█" * round(BAR_WIDTH * length.launch.detectable / lengths[0].launch.detectable)
        rows.append(row + [bar.ljust(BAR_WIDTH, "·")] * with_bars)
    header = ["Length", "Launch effect", *["Spillover"] * _has_both_arms(plan), *[""] * with_bars]
    is_extrapolated = any(length.is_extrapolated for length in lengths)
    note = "* The history is too short to measure this length, so the trend is continued."
    return TextTable(header, rows, note if is_extrapolated else "")


def advice_table(plan: Plan) -> TextTable:
    """What else would help, with the largest gain first, and what a test by cluster would do."""
    advice = sorted([*plan.advice, *filter(None, [plan.by_cluster])], key=lambda a: -a.gain.share)
    rows = [[_describe(a, plan), _change(a.gain)] for a in advice]
    note = "A smaller detectable effect is better. After any of these changes, plan again."
    return TextTable(["What else would help", "Detectable effect"], rows, note)


def options_table(plan: Plan) -> TextTable:
    """The designs that were tried."""
    rows = [
        [
            _clusters(option) + " (the file's)" * option.is_current + " ←" * (option == plan.best),
            f"{option.unit_arm:g}",
            f"{option.rho_c:.0%}",
            _launch_size(option.launch),
        ]
        for option in plan.options
    ]
    note = (
        "These figures are rough, and serve only to rank: quote the one in the first sentence. "
        "Among designs that are about as good, the one nearest to the file's wins. Ties kept is "
        "the mean share of a unit's ties that stay in its cluster."
    )
    header = ["Designs tried", "unit_arm", "Ties kept", "Launch effect"]
    return TextTable(header, rows if len(rows) > 1 else [], note)


def counts_table(report: PlanReport) -> TextTable:
    """The numbers of clusters that were compared, at the file's own split."""
    rows = [_count_row(power, report) for power in report.candidates]
    note = (
        f"The setting auto takes {report.recommended:,}. These figures are at the file's unit_arm, "
        "from the baseline and today's graph, without covariates, and so differ from those above."
    )
    return TextTable(list(rows[0]), [list(row.values()) for row in rows], note)


def _count_row(power: Power, report: PlanReport) -> dict[str, str]:
    """One number of clusters, as text by column."""
    wording = kind_of_source(report.spec.graph).wording
    label, style = wording.rho_c_name, wording.rho_c_format
    row = {"Clusters": f"{power.clusters:,}" + " ←" * (power.clusters == report.recommended)}
    if power.drift:
        row[f"{label} → held out"] = f"{power.rho_c:{style}} → {power.drift.rho_c:{style}}"
    else:
        row[label] = f"{power.rho_c:{style}}"
    row["Launch effect"] = _size(power.detectable_launch, power.relative_launch)
    if not report.spec.design.has_one_arm:
        row["Δ′ test"] = _size(power.detectable, power.relative)
        row["Combined test"] = _size(power.detectable_combined, power.relative_combined)
    elif report.spec.design.unit_arm == 0:
        row["Spillover"] = _size(power.detectable, power.relative)
    return row


def _describe(advice: Advice, plan: Plan) -> str:
    settings = ", ".join(f"{key}: {inline_yaml(value)}" for key, value in advice.settings.items())
    if advice.kind == "metric":
        return f"List {quoted(advice.settings['primary'])} first, if it is as good a goal"
    actions = {
        "longer": f"Run for {_length(2 * plan.detects.days)}",
        "covariates": "Adjust for more",
        "cap": "Cap the top 1%, and miss effects on them",
        "trigger": "Use an exposure log",
        "enrol": "Enrol all and treat half",
        "by_cluster": "Test by cluster, and so give up Δ′",
    }
    return f"{actions[advice.kind]} ({settings})"


def _limits(report: PlanReport) -> Iterator[str]:
    plan, spec = report.plan, report.spec
    if plan.no_history:
        yield (
            f"The plan cannot predict this experiment's noise. {plan.no_history} Until then it "
            "assumes independent outcomes, and cannot say what length would do."
        )
    else:
        yield (
            f"The figures are from the real analysis, run on the days from {plan.first_day} to "
            f"{plan.last_day}. Other days can be much noisier or calmer, above all if a few units "
            "carry the metric."
        )
        if not plan.by_length:
            yield "The history is too short to show how the noise falls with the length."
    if plan.drift:
        held_out = kind_of_source(spec.graph).wording.describe_drift(plan.drift)
        yield (
            f"Drift was measured from {plan.drift.first_day} to {plan.drift.last_day}. {held_out} "
            "The spillover's figure allows for that drift. The launch effect's cannot: spillover "
            "along new ties goes unseen."
        )
    if spec.analysis.trigger != "off" and not plan.trigger_rate:
        yield "To allow for `analysis.trigger`, give the share that you expect with --trigger-rate."
    if not spec.attributes:
        yield "To try categories or cities as clusters, name a table of them under `attributes`."


def _next_step(report: PlanReport) -> str:
    if report.is_launched:
        return f"{report.name} is launched and its design is frozen, so keep this for another test."
    check = f"`interference simulate {report.name} --on-history`"
    ending = f" {check} tries it on your history." if report.plan.metric else ""
    design = f"`interference design {report.name}`"
    if _is_weak(report.plan) and report.plan.advice:
        ending += " But first consider what else would help, as listed above."
    if _is_in_the_file(report):
        return f"The file has the settings below already, so run {design}.{ending}"
    return (
        f"Put the settings below in place of the same keys in the file, and run {design}.{ending}"
    )


def _is_in_the_file(report: PlanReport) -> bool:
    own = as_json(report.spec)
    return all(
        all(own[key].get(k) == v for k, v in value.items())
        if isinstance(value, Mapping)
        else own[key] == value
        for key, value in report.plan.settings.items()
    )


def _is_weak(plan: Plan) -> bool:
    if not (launch := plan.detects.launch):
        return True
    return (
        launch.relative > LARGEST_LIKELY
        if launch.relative
        else not plan.metric and launch.detectable > LARGEST_LIKELY_IN_SD
    )


def _misses_target(plan: Plan) -> bool:
    launch = plan.detects.launch
    return bool(plan.target and launch and launch.detectable > plan.target)


def _has_both_arms(plan: Plan) -> bool:
    return 0 < plan.best.unit_arm < 1


def _clusters(option: Option) -> str:
    sources = {None: "", "clusters_file": " from your file"}
    source = sources.get(option.clusters_from, f" by {quoted(option.clusters_from or '')}")
    return f"{option.clusters:,} clusters{source}"


def _split(option: Option) -> str:
    splits = {0.0: "all of them whole", 1.0: "every unit by itself"}
    return splits.get(option.unit_arm, f"{exact_percent(option.unit_arm)} of them unit by unit")


def _change(gain: Gain) -> str:
    if not gain.is_clear:
        return "about the same"
    return f"{gain.share:.0%} smaller" if gain.share > 0 else f"{-gain.share:.0%} larger"


def _length(days: int) -> str:
    return n_of(days, "day") if days % 7 else n_of(days // 7, "week")


def _launch_size(launch: LaunchPower | None) -> str:
    return _size(launch.detectable, launch.relative) if launch else ABSENT


def _size(effect: float | None, share: float | None) -> str:
    """A detectable effect in per cent of the mean, or else in the metric's units."""
    if effect is None:
        return ABSENT
    return percent(share, share) if share else rounded(effect, effect)

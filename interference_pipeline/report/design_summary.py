"""The words for a design, a plan and a simulation's truth."""

from dataclasses import replace

from interference_pipeline.design.assignment import CellSizes
from interference_pipeline.errors import n_of, quoted
from interference_pipeline.inference.result import Result, main_rows
from interference_pipeline.report.blockers import LARGEST_LIKELY_SIZE
from interference_pipeline.report.blocks import Summary, TextTable
from interference_pipeline.report.cannibalization import is_informative, whole_percent
from interference_pipeline.report.caveats import check_messages
from interference_pipeline.report.data import DesignFacts
from interference_pipeline.report.formatting import (
    ABSENT,
    half_width,
    percent,
    point,
    round_up,
    rounded,
    span,
)
from interference_pipeline.report.labels import EFFECTS, effect_name, is_by_cluster, variant_heading
from interference_pipeline.report.summary import ResultSummary, summarize
from interference_pipeline.simulation.outcomes import Truth
from interference_pipeline.simulation.planning import (
    LARGEST_LIKELY,
    LARGEST_LIKELY_IN_SD,
    is_underpowered,
    times_too_small,
)


def summarize_design(name: str, design: DesignFacts, *, launched: bool) -> Summary:
    """A design's state, what it can detect, and what to do next."""
    failures, drift = check_messages(design.checks, "fail"), design.power.drift
    clusters = design.wording.describe_clusters(design.clusters)
    if launched:
        state = "is launched, and its design is frozen"
        advice = f"Serve exports/{name}, and run `interference analyze {name}` as activity arrives."
    elif failures:
        state, advice = "failed its balance check", "Do not launch it until you know why."
    elif design.hopeless:
        state = f"is too weak to detect any likely {target_effect(design.cells)}"
        advice = _what_would_help(name, design)
    else:
        state = "is designed and ready to launch"
        advice = (
            f"Launch it with `interference launch {name} --version {design.version}`, or with "
            "the job `launch_experiment`."
        )
    return Summary(
        "caution" if failures or (design.hopeless and not launched) else "neutral",
        f"{name} {state}.",
        _describe_detectable(design),
        advice,
        tables=[_cells_table(design.cells)],
        notes=[
            f"{clusters} {_describe_power(design)}".strip(),
            *([design.wording.describe_held_out(drift, design.cells.has_one_arm)] if drift else []),
            *design.notes,
            _describe_draw(design),
            *design.lineage,
            *design.assumptions,
        ],
        failures=failures,
        warnings=design.warnings + check_messages(design.checks, "warn"),
    )


def target_effect(cells: CellSizes) -> str:
    """The name of the effect that the design is meant to detect."""
    return "launch effect" if cells.has_one_arm else "spillover"


def weak_outlook(cells: CellSizes) -> str:
    """What to expect of a design that is too weak to detect its `target_effect`."""
    if cells.has_one_arm:
        return "Expect an inconclusive result."
    return (
        "Expect the test of interference to find nothing. The decision rests on the launch effect, "
        "which may be too imprecise as well."
    )


def _what_would_help(name: str, design: DesignFacts) -> str:
    """Advice for an underpowered design. It names only cures whose gain is known."""
    size, sentences = times_too_small(design.power, design.test), [weak_outlook(design.cells)]
    limit = f"{LARGEST_LIKELY:.0%} of the mean"
    if not (design.power.launch or design.power).relative:
        limit = f"{LARGEST_LIKELY_IN_SD} standard deviations"
    goal = f"a {target_effect(design.cells)} of {limit}"
    if not is_underpowered(design.power, "combined"):
        sentences.append(f"With `test: combined` it would detect {goal}.")
    elif size <= LARGEST_LIKELY_SIZE:
        sentences.append(f"To detect {goal} would take about {round_up(size)} times the units.")
    if not design.lineage:
        sentences.append(
            f"`interference plan {name}` measures how small a launch effect can be detected, and "
            "what another length, metric or design would gain."
        )
    return " ".join(sentences)


def _metric_phrase(design: DesignFacts) -> str:
    return f"the metric {quoted(design.metric)}" if design.metric else "the outcome"


def _describe_detectable(design: DesignFacts) -> str:
    """The smallest effect that the design can detect, in words for a non-statistician."""
    power = design.power
    if design.cells.has_one_arm:
        return _describe_detectable_launch(design)
    size, share = power.detectable, power.relative
    if design.test == "combined":
        size, share = power.detectable_combined, power.relative_combined
    if not size:
        neighbours = design.wording.neighbours
        return f"It cannot measure spillover: its clusters keep {neighbours} no closer than chance."
    what, amount = _metric_phrase(design), detectable(size, share)
    if not design.metric:
        amount += " standard deviations"
    is_weak = power.drift is not None and design.hopeless
    return design.wording.detectable(what, amount, weak_from_drift=is_weak)


def _describe_detectable_launch(design: DesignFacts) -> str:
    opening = "This is a test by cluster"
    if "unit" in design.cells.by_arm:
        opening = "This is an ordinary test on the graph"
    if not (launch := design.power.launch):
        return f"{opening}. Too few ties join its units for it to give a launch effect."
    amount = detectable(launch.detectable, launch.relative)
    if not design.metric:
        amount += " standard deviations"
    return (
        f"{opening}, so it has no Δ′. If treating everyone moves {_metric_phrase(design)} "
        f"by {amount} or more, it should detect that four times in five."
    )


def _describe_power(design: DesignFacts) -> str:
    power = design.power
    if power.launch:
        return (
            f"Expect a standard error of {rounded(power.std_error)} for the plain difference, and "
            f"of {rounded(power.launch.std_error)} for the launch effect."
        )
    if not power.detectable or design.cells.has_one_arm:
        return ""
    where = f"in {quoted(design.metric)}" if design.metric else "standard deviations"
    by_delta = detectable(power.detectable, power.relative)
    by_combined = detectable(power.detectable_combined, power.relative_combined)
    return (
        f"With 80% power, the Δ′ test can detect a spillover of {by_delta} {where}, and the "
        f"combined test one of {by_combined}."
    )


def _describe_draw(design: DesignFacts) -> str:
    assignment, gain = f"The assignment is version {design.version}", design.power.strata_gain
    if design.strata == 1:
        return f"{assignment}, in one stratum."
    effect = f"remove {gain:.0%} of" if gain >= 0 else f"add {-gain:.0%} to"
    estimate = "the plain difference" if design.cells.has_one_arm else "Δ′"
    return f"{assignment}, in {design.strata:,} strata, which {effect} the variance of {estimate}."


def _cells_table(cells: CellSizes) -> TextTable:
    rows = [
        [f"{arm.capitalize()} arm", *(f"{sizes[arm]:,}" for sizes in cells.by_variant.values())]
        for arm in cells.by_arm
    ]
    outside = f"{n_of(cells.outside, 'unit')} stay outside the experiment."
    return TextTable(
        ["Units", *map(variant_heading, cells.by_variant)], rows, outside if cells.outside else ""
    )


def summarize_simulation(result: Result, *, from_a_log: bool) -> ResultSummary:
    """A simulation's summary, with advice on how far to trust one draw."""
    advice = "This is one made-up draw, and one interval in twenty misses. Try another --seed."
    if result.variant != "treatment":
        advice += f" Only the variant {quoted(result.variant)} was given the effects."
    if from_a_log:
        advice += " Its spillover follows the stored graph; the power in `design` allows for drift."
    summary = summarize(result, "outcome")
    return replace(summary, story=replace(summary.story, advice=advice))


def truth_table(result: Result, truth: Truth) -> TextTable:
    """A simulation's estimates beside the true effects."""
    true_effects = {
        "unit": truth.direct,
        "delta": truth.delta,
        "spillover": truth.spillover,
        "launch": truth.launch,
        "market_launch": truth.launch * (result.market_units or 0),
    }
    rows = [
        [
            effect_name(result, key).rstrip(" †*") if key == "market_launch" else EFFECTS[key],
            rounded(value, half_width(estimate), signed=True),
            point(estimate),
            span(estimate),
        ]
        for key, value in true_effects.items()
        if (estimate := main_rows(result.estimates).get(key))
    ]
    plain_difference = truth.direct - truth.delta if is_by_cluster(result) else truth.direct
    share = result.effects.cannibalized if result.effects else None
    if plain_difference and share and is_informative(share):
        shares = 1 - truth.launch / plain_difference, share.estimate, share.low, share.high
        true_share, estimated_share, low, high = map(whole_percent, shares)
        rows.append(["Share cannibalized", true_share, estimated_share, f"{low} to {high}"])
    return TextTable(["Beside the truth", "Truth", "Estimate", "Interval"], rows)


def detectable(effect: float | None, share: float | None) -> str:
    """A minimum detectable effect as text, with its share of the mean if that is known."""
    if effect is None:
        return ABSENT
    return rounded(effect, effect) + (f" ({percent(share, share)})" if share else "")

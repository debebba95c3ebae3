"""The text of an experiment file, with comments that show what else can be set."""

import json
import re
from collections.abc import Iterator, Mapping
from typing import Any

import yaml

SECTIONS = ("graph", "activity", "exposures", "metrics", "design", "analysis")
HINTS = {
    "about": {"description": ("Read receipts", "shown in the report, and so is `owner`")},
    "graph": {
        "via": ("buyer_id", "in place of target: the other side of a market"),
        "weight": ("messages", "a column that weights its ties"),
        "date": ("sent_at", "only rows from before the start make edges"),
        "days": ("90", "and only so many days of them"),
        "repeats": ("count", "a pair's rows are its weight"),
        "eligible": ("users.csv", "only these units, with or without edges"),
    },
    "activity": {"event_id": ("order_id", "rows that repeat it count once")},
    "metrics": {"click_rate": ("{column: clicks, per: impressions}", "")},
    "dates": {
        "end": ("", "inclusive"),
        "seed": ("7", "by default derived from the experiment's name"),
        "engine": ("local", "or spark"),
    },
    "design": {
        "clusters": ("auto", "or a number; `interference plan` compares them"),
        "method": ("best", "or reldg, the paper's"),
        "sample": ("1.0", "share of clusters in the experiment"),
        "unit_arm": ("0.5", "share of the sample in the unit arm; 0 is a test by cluster"),
        "treated": ("0.5", "share treated, in each arm"),
        "follows": ("pilot", "a ramp: its units keep their variants"),
        "apart_from": ("[stickers]", "only the clusters that these leave free"),
    },
    "analysis": {
        "test": ("delta", "or combined, which adds each unit's own exposure"),
        "adjust": ("regression", "or difference, or none"),
        "alpha": ("0.05", ""),
        "tolerance": ("0.02", "the ordinary test's error that would matter, over the control mean"),
    },
}
"""By section and key: an example, and a comment."""
IN_A_MARKET = {
    "about": {"description": ("New badge", HINTS["about"]["description"][1])},
    "graph": HINTS["graph"]
    | {
        "weight": ("quantity", "a column that weights rows"),
        "date": ("viewed_at", "only rows from before the start count"),
        "eligible": ("listings.csv", "only these units, with or without rows"),
    },
    "dates": {key: hint for key, hint in HINTS["dates"].items() if key != "engine"},
    "design": {key: hint for key, hint in HINTS["design"].items() if key != "method"},
}
OPENING = "# Paths are relative to this file. Commented lines show optional settings.\n"
NO_ACTIVITY = """\
# Needed for the analysis, and better given now: it sharpens the design.
# activity:                 # a row per unit and day, or per event
#   path: ../inputs/activity.parquet
#   unit: user_id
#   date: day
# metrics:                  # the first is the primary one
#   sessions: {column: sessions}
"""


def without_hints(text: str) -> str:
    return re.sub(r"(?m)^ *# \w+: .*\n", "", text.removeprefix(OPENING))


def experiment_text(settings: Mapping[str, Any]) -> str:
    about = {key: settings[key] for key in ("description", "owner") if key in settings}
    rest = {key: value for key, value in settings.items() if key not in (*SECTIONS, *about)}

    hints = HINTS | IN_A_MARKET if "via" in settings["graph"] else HINTS

    def section(name: str) -> str:
        if name not in settings:
            return NO_ACTIVITY if name == "activity" else ""
        title = _line(f"{name}:", "the first is the primary one" if name == "metrics" else "")
        return title + "".join(_entries(settings[name], hints.get(name, {}), "  "))

    blocks = [
        OPENING + "".join(_entries(about, hints["about"], "")),
        *map(section, SECTIONS[:4]),
        "".join(_entries(rest, hints["dates"], "")),
        *map(section, SECTIONS[4:]),
    ]
    return "\n".join(block for block in blocks if block)


def _entries(
    settings: Mapping[str, Any], hints: Mapping[str, tuple[str, str]], indent: str
) -> Iterator[str]:
    for key, value in settings.items():
        comment = hints[key][1] if key in hints else ""
        yield _line(f"{indent}{_yaml(key)}: {_yaml(value)}", comment)
    for key, (example, comment) in hints.items():
        if key not in settings:
            yield _line(f"{indent}# {key}: {example}", comment)


def _line(text: str, comment: str) -> str:
    return f"{text:<27} # {comment}\n" if comment else f"{text}\n"


def _yaml(value: object) -> str:
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{_yaml(k)}: {_yaml(v)}" for k, v in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(map(_yaml, value)) + "]"
    if not isinstance(value, str):
        return json.dumps(value)
    if re.fullmatch(r"[\w./][\w./-]*", value) and value != "null":
        return value
    return yaml.safe_dump(value, default_style='"', allow_unicode=True, width=10**6).strip()

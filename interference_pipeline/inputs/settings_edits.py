"""Changing some settings in the text of an experiment file, and leaving the rest as it was typed.

Only the characters of the settings that change are replaced, so comments, order and quotes stay.
"""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import yaml
from pydantic import ConfigDict, model_validator

from interference_pipeline.errors import InputError
from interference_pipeline.inputs.experiment_file import inline_yaml, read_settings
from interference_pipeline.spec import Settings

Keys = tuple[str, ...]
SOURCES = {
    ("graph",),
    ("activity",),
    ("exposures",),
    ("attributes",),
    ("graph", "eligible"),
    ("design", "clusters_file"),
}
"""The settings for which a bare path stands for `{path: …}`."""


class _Unchecked(Settings):
    """Any settings at all, so that a file with a wrong one can be read and mended."""

    model_config = ConfigDict(extra="allow")

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, given: Any) -> Any:
        return given


def read_unchecked(file: Path) -> dict[str, Any]:
    """The file's settings as it spells them, each value as text. Only its YAML must be valid."""
    return dict(read_settings(file, _Unchecked).model_extra or {})


def setting_lines(settings: Mapping[str, Any]) -> list[str]:
    """A line of YAML for each top-level setting."""
    return [f"{key}: {inline_yaml(value)}" for key, value in settings.items()]


def dotted_settings(settings: Mapping[str, Any], prefix: str = "") -> dict[str, str]:
    """Each value in YAML, by its dotted key, such as `metrics.sessions.cap`."""
    values: dict[str, str] = {}
    for key, value in settings.items():
        if isinstance(value, Mapping):
            values |= dotted_settings(value, f"{prefix}{key}.")
        elif value is not None:
            values[f"{prefix}{key}"] = inline_yaml(value)
    return values


def edited_text(text: str, changes: Mapping[str, Any]) -> str:
    """The text of an experiment file with the changes merged into it.

    A mapping is merged key by key, None removes a key, and any other value replaces the old one.
    A dotted key stands for nested ones. A bare path changes only its source's `path`.
    """
    try:
        return _merge(text if text.endswith("\n") else f"{text}\n", (), changes)
    except yaml.YAMLError:
        raise InputError("The file's YAML has a rare form here. Change it in an editor.") from None


def _merge(text: str, parents: Keys, changes: Mapping[str, Any]) -> str:
    # Removals come last, since a block without entries is no longer a mapping.
    for given_key, given_value in sorted(changes.items(), key=lambda change: change[1] is None):
        entries = _entries(_find(text, parents))
        key, value = _split_key(str(given_key), given_value, parents, list(entries))
        keys = (*parents, key)
        old = entries[key][1] if key in entries else None
        if keys in SOURCES and isinstance(value, str) and _entries(old):
            value = {"path": value}
        if value is None:
            text = _remove(text, keys) if old else text
        elif not isinstance(value, Mapping):
            text = _set(text, keys, value)
        elif isinstance(old, yaml.MappingNode):
            text = _merge(text, keys, value)
        else:
            path = old.value if keys in SOURCES and isinstance(old, yaml.ScalarNode) else ""
            start = {} if path in ("", "~", "null") else {"path": path}
            merged = _merge(started := _set(text, keys, start), keys, value)
            text = text if merged == started else merged
    return text


def _split_key(key: str, value: Any, parents: Keys, known: list[str]) -> tuple[str, Any]:
    """The first key that a dotted key stands for, and its value.

    The name of a metric, or of a column under `where`, may have dots of its own.
    """
    if "." not in key or key in known or parents[-1:] == ("where",):
        return key, value
    first = max((name for name in known if key.startswith(f"{name}.")), key=len, default=None)
    if first is None and parents == ("metrics",) and isinstance(value, Mapping):
        return key, value
    first = first or key.partition(".")[0]
    return first, {key.removeprefix(f"{first}."): value}


def _find(text: str, keys: Keys) -> yaml.Node | None:
    """The node at these nested keys, which knows its place in the text."""
    # As in the reader, no-break spaces count as spaces. Every character keeps its place.
    text = re.sub(r"(?m)(?:^|(?<=:))[ \xa0]+", lambda gap: " " * len(gap[0]), text)
    node: yaml.Node | None = yaml.compose(text, yaml.BaseLoader)
    for key in keys:
        node = _entries(node)[key][1]
    return node


def _entries(node: yaml.Node | None) -> dict[str, tuple[yaml.Node, yaml.Node]]:
    """A mapping's nodes for each key and its value. Any other node has none."""
    pairs = node.value if isinstance(node, yaml.MappingNode) else []
    return {key.value: (key, value) for key, value in pairs}


def _set(text: str, keys: Keys, value: object) -> str:
    """Replace the value at these keys, or add it at the end of the mapping that should hold it."""
    parent, entry = _find(text, keys[:-1]), f"{inline_yaml(keys[-1])}: {inline_yaml(value)}"
    entries = _entries(parent)
    if keys[-1] in entries:
        key, old = entries[keys[-1]]
        start, end = key.start_mark.index, _end(text, old)
        comments = re.findall(r" *#.*", text[key.end_mark.index : old.start_mark.index])
        return text[:start] + entry + "".join(comments) + text[end:]
    if not isinstance(parent, yaml.MappingNode):
        return f"{text}{entry}\n"
    if not entries:
        return _insert(text, parent.end_mark.index - 1, entry)
    last_key, last_value = parent.value[-1]
    if parent.flow_style:
        return _insert(text, _end(text, last_value), f", {entry}")
    indent = " " * last_key.start_mark.column
    return _insert(text, _line_end(text, _end(text, last_value)), f"{indent}{entry}\n")


def _remove(text: str, keys: Keys) -> str:
    """Remove an entry: its lines in a block, or else its characters and a comma."""
    parent = _find(text, keys[:-1])
    assert isinstance(parent, yaml.MappingNode)
    key, value = _entries(parent)[keys[-1]]
    start, end = key.start_mark.index, _end(text, value)
    if not parent.flow_style:
        return text[: text.rfind("\n", 0, start) + 1] + text[_line_end(text, end) :]
    if comma := re.match(r"\s*, *", text[end:]):
        return text[:start] + text[end + comma.end() :]
    return re.sub(r", *\Z", "", text[:start]) + text[end:]


def _end(text: str, node: yaml.Node) -> int:
    """Where a node's last character ends. YAML counts the comments after a block as its own."""
    if isinstance(node, yaml.CollectionNode) and not node.flow_style:
        last = node.value[-1]
        return _end(text, last[1] if isinstance(node, yaml.MappingNode) else last)
    return len(text[: node.end_mark.index].rstrip())


def _line_end(text: str, at: int) -> int:
    return text.index("\n", at) + 1


def _insert(text: str, at: int, addition: str) -> str:
    return text[:at] + addition + text[at:]

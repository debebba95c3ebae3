"""The experiment file: YAML read as plain text values, then validated."""

import re
from pathlib import Path
from typing import TypeVar

import yaml

from interference_pipeline.errors import InputError
from interference_pipeline.inputs import limits
from interference_pipeline.inputs.formats.decoding import TextFile
from interference_pipeline.spec import Settings, validate

Model = TypeVar("Model", bound=Settings)


def read_settings(file: Path, model: type[Model]) -> Model:
    if file.stat().st_size > limits.EXPERIMENT_FILE_BYTES:
        raise InputError(
            f"{file}: it is over {limits.EXPERIMENT_FILE_BYTES:,} bytes. It should hold settings; "
            "keep data in files of its own."
        )
    # Text pasted from a web page has no-break spaces, which YAML would take for letters.
    text = re.sub(
        r"(?m)(?:^|(?<=:))[ \xa0]+", lambda gap: " " * len(gap[0]), TextFile(file, None).text()
    )
    try:
        _check_shape(file, text)
        root = yaml.compose(text, yaml.BaseLoader)
    except yaml.YAMLError as error:
        mark = getattr(error, "problem_mark", None)
        raise InputError(
            f"{file}{f', line {mark.line + 1}' if mark else ''}: this is not valid YAML "
            f"({getattr(error, 'problem', error)}). Check the indentation and the quotes."
        ) from None
    given = {} if root is None else _plain(file, root)
    return validate(model, given, lambda keys: f"{file}, line {_line(root, keys)}")


def _check_shape(file: Path, text: str) -> None:
    """Before anything is built, since nesting and aliases can blow a small file up."""
    depth = 0
    for event in yaml.parse(text, yaml.BaseLoader):
        depth += isinstance(event, yaml.CollectionStartEvent) - isinstance(
            event, yaml.CollectionEndEvent
        )
        if depth > limits.EXPERIMENT_FILE_DEPTH or isinstance(event, yaml.AliasEvent):
            assert event.start_mark
            raise InputError(
                f"{file}, line {event.start_mark.line + 1}: aliases (*name), and nesting beyond "
                f"{limits.EXPERIMENT_FILE_DEPTH} levels, are not read. Write the values out, and "
                "quote a path that starts with *."
            )


def _plain(file: Path, node: yaml.Node) -> object:
    """Every value stays text for pydantic to convert: YAML would make 010 eight, and no false."""
    if isinstance(node, yaml.SequenceNode):
        # In a list, null is a word like any other, as in `nulls: [null]`.
        return [i.value if isinstance(i, yaml.ScalarNode) else _plain(file, i) for i in node.value]
    if isinstance(node, yaml.ScalarNode):
        return None if node.style is None and re.fullmatch("|~|null", node.value) else node.value
    entries: dict[str, object] = {}
    for key, value in node.value:
        if not isinstance(key, yaml.ScalarNode) or key.value in entries:
            problem = (
                f"{key.value!r} is given twice"
                if isinstance(key.value, str)
                else "a key must be text"
            )
            raise InputError(
                f"{file}, line {key.start_mark.line + 1}: {problem}. Keep one plain key."
            )
        entries[key.value] = _plain(file, value)
    return entries


def _line(node: yaml.Node | None, keys: list[str]) -> int:
    """The line of the deepest of these nested keys that the file has."""
    line = 1
    for name in keys:
        entries = node.value if isinstance(node, yaml.MappingNode) else []
        for key, value in entries:
            if key.value == name:
                line, node = key.start_mark.line + 1, value
    return line

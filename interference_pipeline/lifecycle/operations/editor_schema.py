"""The JSON schema with which editors complete, explain and check an experiment file.

We read every YAML value as text and convert it, while an editor takes `column: 2` for a number and
`header: yes` for text. So the settings' own schema is widened to each spelling that we accept.
"""

import json
import re
from contextlib import suppress
from typing import Any

from interference_pipeline.errors import WarehouseError
from interference_pipeline.spec import Experiment
from interference_pipeline.warehouse.durable import write_text
from interference_pipeline.warehouse.home import Home

SCHEMA_FILE = "experiment.schema.json"
MODELINE = f"# yaml-language-server: $schema=./{SCHEMA_FILE}\n"
"""An experiment file's first line. Editors resolve the path from that file's folder."""
DIALECT = "http://json-schema.org/draft-07/schema#"
"""Draft 7 is the newest that the YAML language server has long supported."""

NUMBER = r"^\s*[-+]?[0-9_.]+([eE][-+]?[0-9]+)?\s*$"
"""A regex for a number that is written as text. BOOLEAN and ISO_DATE are regexes too."""
BOOLEAN_WORDS = "0|1|t|f|y|n|true|false|yes|no|on|off"
BOOLEAN = re.sub("[a-z]", lambda c: f"[{c[0]}{c[0].upper()}]", f"^({BOOLEAN_WORDS})$")
ISO_DATE = "^[0-9]{4}-?([0-9]{2}-?[0-9]{2}|W[0-9]{2}(-?[0-9])?)$"
DATE = {"type": ["string", "integer", "null"], "pattern": ISO_DATE}
SPELLINGS: dict[str, dict[str, Any]] = {
    "string": {"type": ["string", "number", "boolean", "null"]},
    "integer": {"type": ["integer", "string", "null"], "pattern": NUMBER},
    "number": {"type": ["number", "string", "null"], "pattern": NUMBER},
    "boolean": {"type": ["boolean", "string", "integer", "null"], "pattern": BOOLEAN},
    "array": {"type": ["array", "null"]},
    "object": {"type": ["object", "null"]},
    "source": {"type": ["object", "string", "number", "boolean", "null"]},
}
"""By kind of setting: what an editor may see there. Null is a key with nothing after it."""


def editor_schema() -> dict[str, Any]:
    """The schema of an experiment file, as a YAML 1.2 parser reads that file."""
    schema = json.loads(json.dumps(Experiment.model_json_schema()), object_hook=_widen)
    return {"$schema": DIALECT, **schema}


def _widen(node: dict[str, Any]) -> dict[str, Any]:
    """Give one part of the schema its other spellings, and unwrap its description."""
    if isinstance(text := node.get("description"), str):
        node["description"] = " ".join(text.split())
    if "enum" in node:
        return node | {"type": ["string", "null"], "enum": [*node["enum"], None]}
    if node.get("format") == "date":
        return {key: node[key] for key in node if key in ("title", "description")} | DATE
    # A source is any group of settings with a `path`, and may be that path alone.
    kind = "source" if "path" in node.get("properties", ()) else str(node.get("type"))
    return node | SPELLINGS.get(kind, {})


def write_schema(home: Home) -> None:
    """Write the schema beside the experiment files, unless it is there and up to date."""
    text = json.dumps(editor_schema(), indent=1) + "\n"
    if not (file := home.experiments / SCHEMA_FILE).exists() or file.read_bytes() != text.encode():
        write_text(file, text)


def renew_schema(home: Home) -> None:
    """Bring the schema up to date, if the home has one and it can be written."""
    if (home.experiments / SCHEMA_FILE).exists():
        with suppress(WarehouseError, OSError):
            write_schema(home)

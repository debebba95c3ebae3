"""The edge lists of NetworkX's `write_edgelist`, whose lines end in a dict of attributes."""

import re
import uuid
from dataclasses import replace
from pathlib import Path

from interference_pipeline.inputs.formats.base import FileFormat, Request
from interference_pipeline.inputs.formats.decoding import TextFile
from interference_pipeline.inputs.formats.text import open_text
from interference_pipeline.inputs.table import Table

ATTRIBUTES = re.compile(r"(?m)\{(?:'.*)?\}[ \t]*$")
FIRST_EDGE = re.compile(
    rb"(?:\xef\xbb\xbf)?(?:[#%].*\n|\s)*+[^\s,;|{]+([ \t,;|])[^\s,;|{]+\1\{(?:'|\}\s)"
)


def open_networkx(file: Path, request: Request) -> Table:
    """Each dict gives way to the one attribute that is asked for, as the third column."""
    source = request.source
    key = getattr(source, "weight", None) or "weight"
    value = re.compile(rf"'{re.escape(key)}': (?:np\.\w+\()?'?([^\s,'\")}}]+)")

    def attribute(found: re.Match[str]) -> str:
        return own[1] if (own := value.search(found[0])) else '""'

    copy = request.scratch / uuid.uuid4().hex
    with copy.open("w", encoding="utf-8") as out:
        for chunk in TextFile(file, source.encoding).chunks():
            out.write(ATTRIBUTES.sub(attribute, chunk))
    as_text = source.model_copy(update={"header": bool(source.header), "encoding": "utf-8"})
    table = open_text(copy, replace(request, source=as_text), str(file))
    if len(table.names) == 3 and key != "weight":
        table.names[2] = key
    return replace(table, notes=["a NetworkX edge list", *table.notes[1:]])


FORMAT = FileFormat(
    open_networkx, is_marked=lambda start: bool(FIRST_EDGE.match(start)), in_parts=True
)

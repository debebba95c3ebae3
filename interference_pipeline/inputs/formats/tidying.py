"""Text with a record on each line, less padding and the lines that are not data."""

import re
from collections import Counter
from dataclasses import dataclass, field

from interference_pipeline.inputs.formats.delimiting import RULER, split
from interference_pipeline.inputs.formats.layout import VALUE, Layout
from interference_pipeline.inputs.formats.quoting import BREAK

QUOTED = r'("(?:[^"\n]|"")*+")'
TOTAL = re.compile(r"(grand |sub ?)?totals?:?|sum|gesamt|summe", re.IGNORECASE)
ROW_COUNT = re.compile(r"\(\d+ rows?( affected)?\)|\d+ rows? (in set|selected).*")


@dataclass
class Tidier:
    """A line that is dropped stays as a blank one, so that messages name real lines."""

    layout: Layout
    header: str | None
    has_comments: bool
    dropped: Counter[str] = field(default_factory=Counter)
    commented_rows: list[str] = field(default_factory=list)
    """Comments that would do as rows."""

    def is_skipped(self, line: str) -> bool:
        return line == self.header or (
            self.has_comments and bool(re.match(self._comment(), f"\n{line}\n"))
        )

    def tidied(self, chunk: str) -> str:
        """Each step first looks for a character that it needs, which a clean file lacks."""
        mark, text = self.layout.delimiter, "\n" + chunk
        if self.header and f"\n{self.header}\n" in text:
            text = self._without(f"\n{re.escape(self.header)}(?=\n)", text, "repeated header")
        if self.has_comments and ("#" in text or "%" in text):
            self.commented_rows += filter(self._is_row, re.findall(self._comment(), text)[:100])
            text = self._without(self._comment(), text, "title or comment line")
        if ("-" in text or "=" in text) and ("--" in text or "==" in text):
            text = self._without(f"\n{RULER}(?=\n)", text, "ruler")
        text = _single_spaced(text) if mark == " " else _unpadded(text, mark)
        if f"\n{mark}" in text:
            text = re.sub(f"\n[{re.escape(mark)}]+(?=\n)", "\n", text)
        return text[1:].replace(BREAK, "\n")

    def without_footer(self, text: str) -> str:
        """A last line that counts the rows, or that totals them and leaves a field blank."""
        above, _, last = text.rstrip("\n").rpartition("\n")
        cells = split(last, self.layout.delimiter)
        filled = [cell for cell in cells if cell]
        if ROW_COUNT.fullmatch(last):
            self.dropped["count of rows"] += 1
        elif 0 < len(filled) < self.layout.width and TOTAL.fullmatch(filled[0]):
            self.dropped[f"{filled[0]!r} row"] += 1
        else:
            return text
        return above + "\n"

    def _comment(self) -> str:
        mark = re.escape(self.layout.delimiter)
        rest = "[^\n]*" if self.layout.delimiter == " " else f"(?:[#% \t][^\n]*|[^\n{mark}]*)"
        return f"\n[ ]*[#%]{rest}(?=\n)"

    def _is_row(self, comment: str) -> bool:
        cells = split(comment.strip("\n"), self.layout.delimiter)
        is_note = self.layout.delimiter == " " and cells[0] in ("#", "%")
        return len(cells) == self.layout.width and not is_note and any(map(VALUE.fullmatch, cells))

    def _without(self, line: str, text: str, kind: str) -> str:
        text, found = re.subn(line, "\n", text)
        self.dropped[kind] += found
        return text


def _single_spaced(text: str) -> str:
    if '"' in text:
        text = re.sub(rf"(?<=[ \t\n])(?:{QUOTED}|[ \t]+)|[ \t]+(?=\n)", r"\1", text)
        if "\t" in text:
            text = re.sub(rf"(?<=[ \t\n]){QUOTED}|\t", lambda found: found[1] or " ", text)
        return text
    text = text.replace("\t", " ")
    while "  " in text:
        text = text.replace("  ", " ")
    return text.replace("\n ", "\n").replace(" \n", "\n")


def _unpadded(text: str, mark: str) -> str:
    """Blanks beside a delimiter are padding, unless they are within quotes."""
    blanks = [blank for blank in " \t\xa0" if blank != mark and blank in text]
    pads = [pad for b in blanks for edge in (mark, "\n") for pad in (edge + b, b + edge)]
    if not any(pad in text for pad in pads):
        return text
    edge, blank = f"[{re.escape(mark)}\n]", f"[{''.join(blanks)}]"
    padding = f"(?<={edge}){blank}++|(?<!{blank}){blank}++(?={edge})"
    if '"' in text:
        return re.sub(f"(?<={edge}){blank}*+{QUOTED}|{padding}", r"\1", text)
    # One space beside each delimiter is the usual padding, and far quicker to remove so.
    text = text.replace(f"{mark} ", mark).replace(f" {mark}", mark)
    return re.sub(padding, "", text) if any(pad in text for pad in pads) else text

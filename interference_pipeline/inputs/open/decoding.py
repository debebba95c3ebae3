"""A text file as chunks of whole lines that end in LF, whatever its encoding and line ends."""

import codecs
import re
from collections.abc import Iterator
from itertools import chain
from pathlib import Path

from interference_pipeline.errors import InputError
from interference_pipeline.inputs import limits
from interference_pipeline.inputs.locate.compression import read_bytes

BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
FALLBACK_ENCODING = "windows-1252"
OTHER_ALPHABET = re.compile("[À-ÿ]{4}")
"""How Cyrillic, Greek or Hebrew looks when it is read as Windows-1252."""


class TextFile:
    """A text file of any encoding. Once it has been read, `encoding` is the one that was used."""

    def __init__(self, file: Path, encoding: str | None, longest: int = limits.LINE_CHARACTERS):
        self.file, self.longest, self._given = file, longest, encoding
        self.encoding = encoding or "utf-8"
        self._lines = 0

    def chunks(self) -> Iterator[str]:
        """Yield the text in chunks of whole lines."""
        rest = ""
        for text in self._decode():
            text = rest + text
            # A CR at the very end may be the first half of a CRLF.
            cut = max(text.rfind("\n"), text.rfind("\r", 0, -1)) + 1
            whole, rest = self._clean(text[:cut]), text[cut:]
            if len(rest) > self.longest:
                raise self._too_long(0)
            if whole:
                yield whole
        # Old Windows tools end a file with Ctrl-Z.
        if rest := rest.rstrip("\x1a\r"):
            yield self._clean(rest + "\n")

    def text(self) -> str:
        return "".join(self.chunks())

    def _clean(self, text: str) -> str:
        """Make line ends LF, and refuse binary data and lines that are too long."""
        if "\r" in text:
            text = text.replace("\r\n", "\n").replace("\r", "\n")
        if "\ufeff" in text:
            # Files that were joined keep each one's byte-order mark.
            text = text.lstrip("\ufeff").replace("\n\ufeff", "\n")
        if (at := text.find("\0")) >= 0:
            raise self._error(
                text.count("\n", 0, at), "this is not text. Save it as CSV or Parquet."
            )
        for at in range(0, len(text), self.longest // 2):
            if text.find("\n", at) - text.rfind("\n", 0, at) > self.longest + 1:
                raise self._too_long(text.count("\n", 0, at))
        self._lines += text.count("\n")
        return text

    def _decode(self) -> Iterator[str]:
        chunks = read_bytes(self.file)
        first = next(chunks, b"")
        marked = self._given or _detect_encoding(first)
        self.encoding, plain_so_far = marked or "utf-8", True
        decoder = self._decoder()
        for chunk in chain([first], chunks, [b""]):
            pending = decoder.getstate()[0]
            try:
                text = decoder.decode(chunk, final=not chunk)
            except UnicodeError as error:
                raw = pending + chunk
                # Windows-1252 is assumed only of a file with no sign of UTF-8 in it.
                if marked or not (plain_so_far and raw.decode("utf-8", "ignore").isascii()):
                    raise self._undecodable(raw, error) from None
                marked = self.encoding = FALLBACK_ENCODING
                decoder = self._decoder()
                try:
                    text = decoder.decode(raw)
                except UnicodeError as error:
                    raise self._undecodable(raw, error) from None
            guessed = self.encoding == FALLBACK_ENCODING and not self._given
            if guessed and (foreign := OTHER_ALPHABET.search(text)):
                raise self._error(
                    text.count("\n", 0, foreign.start()),
                    "this is neither UTF-8 nor Western text. Set `encoding`, as in windows-1251.",
                )
            plain_so_far = plain_so_far and text.isascii()
            yield text

    def _decoder(self) -> codecs.IncrementalDecoder:
        try:
            "".encode(self.encoding).decode(self.encoding)
            "a".encode(self.encoding)
            return codecs.getincrementaldecoder(self.encoding)()
        except (LookupError, UnicodeError):
            raise InputError(
                f"{self.file}: {self.encoding!r} is not a text encoding. Set `encoding` to one "
                "such as utf-8, utf-16 or windows-1252."
            ) from None

    def _undecodable(self, raw: bytes, error: UnicodeError) -> InputError:
        return self._error(
            raw.count(b"\n", 0, getattr(error, "start", 0)),
            f"this is not {self.encoding} text throughout. Save it as UTF-8, or set `encoding`.",
        )

    def _too_long(self, lines: int) -> InputError:
        return self._error(
            lines, f"it has over {self.longest:,} characters. Give each row its own line."
        )

    def _error(self, lines: int, problem: str) -> InputError:
        return InputError(f"{self.file}, line {self._lines + lines + 1}: {problem}")


def _detect_encoding(start: bytes) -> str | None:
    """Name the encoding if the first bytes show it."""
    for mark, encoding in BYTE_ORDER_MARKS.items():
        if start.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows as a zero in every other byte of digits and delimiters.
    even, odd = start[:2000:2].count(0), start[1:2000:2].count(0)
    if max(even, odd) > max(4 * min(even, odd), len(start[:2000]) // 20, 1):
        return "utf-16-be" if even > odd else "utf-16-le"
    return None

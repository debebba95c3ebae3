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

    def __init__(self, file: Path, encoding: str | None, max_line: int = limits.LINE_CHARACTERS):
        self.file, self.max_line, self._set_encoding = file, max_line, encoding
        self.encoding = encoding or "utf-8"
        self._lines = 0

    def chunks(self) -> Iterator[str]:
        """Yield the text in chunks of whole lines."""
        rest = ""
        for text in self._decode():
            text = rest + text
            # A CR at the very end may be the first half of a CRLF.
            cut = max(text.rfind("\n"), text.rfind("\r", 0, -1)) + 1
            lines, rest = self._clean(text[:cut]), text[cut:]
            if len(rest) > self.max_line:
                raise self._too_long_error(0)
            if lines:
                yield lines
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
        for at in range(0, len(text), self.max_line // 2):
            if text.find("\n", at) - text.rfind("\n", 0, at) > self.max_line + 1:
                raise self._too_long_error(text.count("\n", 0, at))
        self._lines += text.count("\n")
        return text

    def _decode(self) -> Iterator[str]:
        """Yield the decoded text. A file that is not UTF-8 may fall back to Windows-1252."""
        chunks = read_bytes(self.file)
        first = next(chunks, b"")
        known_encoding = self._set_encoding or _detect_encoding(first)
        self.encoding, is_ascii = known_encoding or "utf-8", True
        decoder = self._decoder()
        for chunk in chain([first], chunks, [b""]):
            leftover = decoder.getstate()[0]
            try:
                text = decoder.decode(chunk, final=not chunk)
            except UnicodeError as error:
                raw = leftover + chunk
                # Windows-1252 is assumed only of a file with no sign of UTF-8 in it.
                if known_encoding or not (is_ascii and raw.decode("utf-8", "ignore").isascii()):
                    raise self._decoding_error(raw, error) from None
                known_encoding = self.encoding = FALLBACK_ENCODING
                decoder = self._decoder()
                try:
                    text = decoder.decode(raw)
                except UnicodeError as error:
                    raise self._decoding_error(raw, error) from None
            is_guess = self.encoding == FALLBACK_ENCODING and not self._set_encoding
            if is_guess and (match := OTHER_ALPHABET.search(text)):
                raise self._error(
                    text.count("\n", 0, match.start()),
                    "this is neither UTF-8 nor Western text. Set `encoding`, as in windows-1251.",
                )
            is_ascii = is_ascii and text.isascii()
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

    def _decoding_error(self, raw: bytes, error: UnicodeError) -> InputError:
        return self._error(
            raw.count(b"\n", 0, getattr(error, "start", 0)),
            f"this is not {self.encoding} text throughout. Save it as UTF-8, or set `encoding`.",
        )

    def _too_long_error(self, lines: int) -> InputError:
        return self._error(
            lines, f"it has over {self.max_line:,} characters. Give each row its own line."
        )

    def _error(self, lines: int, problem: str) -> InputError:
        """The error for a problem that is so many `lines` into the current chunk."""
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

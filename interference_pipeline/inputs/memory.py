"""Hashes that name the cache's entries and files."""

import hashlib
import json
from pathlib import Path


def fingerprint_of(value: object) -> str:
    """Hash a value that can be written as JSON."""
    return hashlib.sha256(json.dumps(value).encode()).hexdigest()[:32]


def checksum(file: Path) -> str:
    """Hash a file's bytes."""
    with file.open("rb") as stored:
        return hashlib.file_digest(stored, "sha256").hexdigest()[:32]

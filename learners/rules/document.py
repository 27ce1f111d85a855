"""Opening a saved JSON file, if it is of the expected format and of a known version."""

from __future__ import annotations

import json
from os import PathLike
from typing import Any, NamedTuple


class FileFormat(NamedTuple):
    """A kind of file: its ``name`` inside, and the ``noun`` and ``file`` that an error uses."""

    name: str
    versions: tuple[int, ...]
    noun: str
    file: str
    max_bytes: int | None = None

    def read(self, path: str | PathLike[str]) -> dict[str, Any]:
        """Return a file's fields, which are not yet checked."""
        with open(path, "rb") as stream:
            content = stream.read(self.max_bytes + 1 if self.max_bytes else -1)
        if self.max_bytes and len(content) > self.max_bytes:
            raise ValueError(
                f"{path} is over {self.max_bytes:,} bytes, the limit for a {self.noun}."
            )
        wrong = f"{path} is not a {self.noun}"
        try:
            document = json.loads(content, object_pairs_hook=_without_repeats)
        except (ValueError, RecursionError) as error:
            raise ValueError(f"{wrong}: it is not valid JSON ({error}).") from None
        if not isinstance(document, dict) or document.get("format") != self.name:
            raise ValueError(f"{wrong}. Give the {self.file} that a fit wrote.")
        version = document.get("version")
        if version not in self.versions or isinstance(version, bool):
            raise ValueError(
                f"{path} has format version {version!r}, and this release reads up to version "
                f"{max(self.versions)}. Upgrade transfer-itr."
            )
        return document


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(fields := dict(pairs)) < len(pairs):
        raise ValueError("a field appears twice")
    return fields

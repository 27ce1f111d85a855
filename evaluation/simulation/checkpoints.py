"""A folder of finished replicates, tied to the options that produced them."""

from __future__ import annotations

import dataclasses
import hashlib
import json
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from types import CodeType, FunctionType
from typing import Any

import numpy as np

from itr_core.errors import OptionError, listing
from itr_core.files import write_atomically
from itr_core.parallel import stream_tasks

VERSION = 1
ResultRows = list[dict[str, Any]]


class Checkpoints:
    """One file per replicate, each written whole or not at all."""

    def __init__(self, folder: Path, replicates: int, options: Mapping[str, Any]):
        self.folder, self.replicates = folder / "replicates", replicates
        record = folder / "options.json"
        options = json.loads(json.dumps({"version": VERSION, "replicates": replicates, **options}))
        if record.exists() and any(self.folder.glob("*.json")):
            saved = json.loads(record.read_bytes())
            if differ := [key for key in options if saved.get(key) != options[key]]:
                raise OptionError(
                    f"{folder} holds a study run under other options: it differs in "
                    f"{listing(differ)} (see {record.name}). Repeat those options to resume it, "
                    "or choose another folder."
                )
            return
        if any(self.folder.glob("*.json")) or (folder / "results.csv").exists():
            raise OptionError(
                f"{folder} holds results that cannot be resumed. Choose another folder."
            )
        self.folder.mkdir(parents=True, exist_ok=True)
        write_atomically({record: json.dumps(options, indent=2).encode()})

    def _path(self, replicate: int) -> Path:
        return self.folder / f"{replicate:05}.json"

    def missing(self) -> list[int]:
        """Return the replicates still to run."""
        return [k for k in range(self.replicates) if not self._path(k).exists()]

    def complete(
        self, work: Callable[[int], ResultRows], n_jobs: int | None, progress: bool | None
    ) -> ResultRows:
        """Run what is missing, and return every replicate's records in order."""
        missing = self.missing()
        # Saved here and not by the workers, which on a cluster may not share this disk.
        for k, records in stream_tasks(work, missing, n_jobs, "Replicates", progress=progress):
            write_atomically({self._path(missing[k]): json.dumps(records).encode()})
        return [r for k in range(self.replicates) for r in json.loads(self._path(k).read_bytes())]


def describe(value: Any) -> Any:
    """Turn options into JSON that is equal between runs exactly when the options are."""
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, Mapping):
        return {str(key): describe(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [describe(item) for item in value]
    if isinstance(value, FunctionType):
        return _describe_function(value)
    if isinstance(value, partial):
        return describe([value.func, value.args, value.keywords])
    if isinstance(value, type):
        return value.__name__
    if hasattr(value, "get_params"):
        return {type(value).__name__: describe(value.get_params(deep=False))}
    if dataclasses.is_dataclass(value):
        return {f.name: describe(getattr(value, f.name)) for f in dataclasses.fields(value)}
    return repr(value).split(" at 0x")[0]


def _describe_function(function: FunctionType) -> str:
    """Name the toolkit's functions; hash a user's code, and the plain values that it reads."""
    if function.__module__.split(".")[0] == "evaluation":
        return function.__qualname__
    read = [function.__globals__.get(name) for name in function.__code__.co_names]
    read += [cell.cell_contents for cell in function.__closure__ or ()]
    plain = [v for v in read if isinstance(v, str | int | float | list | tuple | np.ndarray)]
    parts = [_describe_code(function.__code__), describe(plain), describe(function.__defaults__)]
    return f"{function.__qualname__} {hashlib.sha256(json.dumps(parts).encode()).hexdigest()[:12]}"


def _describe_code(code: CodeType) -> list[Any]:
    constants = [_describe_code(c) if isinstance(c, CodeType) else repr(c) for c in code.co_consts]
    return [code.co_code.hex(), code.co_names, constants]

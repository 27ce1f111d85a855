"""A quicker start for the command line and for workers. A user's script imports as usual."""

from __future__ import annotations

import gc
import sys
from collections.abc import Callable
from dataclasses import dataclass
from importlib import import_module
from types import ModuleType
from typing import Any


def import_sklearn() -> None:
    """Import scikit-learn without ``scipy.stats``, which is a quarter of the start-up.

    scikit-learn imports it at once, but the default fit never calls it. The placeholder lasts
    only for this import: afterwards SciPy loads the module on first use, as it always does.
    """
    name = "scipy.stats"
    if name in sys.modules:
        return

    def withdraw() -> None:
        if sys.modules.get(name) is placeholder:
            del sys.modules[name]

    class Placeholder(ModuleType):
        def __getattr__(self, attribute: str) -> Any:  # Another version may use it at once.
            withdraw()
            return getattr(import_module(name), attribute)

    sys.modules[name] = placeholder = Placeholder(name)
    try:
        import_module("sklearn")
    finally:
        withdraw()


@dataclass(frozen=True)
class QuickToLoad:
    """A module's function, which a fresh worker imports by the quicker way as it unpickles it.

    A pool's initializer would do the same, but would replace one that the user gave to joblib.
    """

    function: Callable[..., Any]

    def __call__(self, *arguments: Any) -> Any:
        """Call the function."""
        return self.function(*arguments)

    def __reduce__(self) -> tuple[Callable[..., Any], tuple[str, str]]:
        return _load, (self.function.__module__, self.function.__name__)


def _load(module: str, name: str) -> Any:
    pause = gc.isenabled() and module not in sys.modules
    if pause:  # Loading the libraries would set off many sweeps, which find nothing to free.
        gc.disable()
    try:
        import_sklearn()
        return getattr(import_module(module), name)
    finally:
        if pause:
            gc.enable()

"""A quicker start for the command line. The library itself imports in the ordinary way."""

from __future__ import annotations

import sys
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

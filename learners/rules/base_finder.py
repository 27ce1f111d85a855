"""`BaseFinder`: what a learner or a report may ask of any finder."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from itr_core.data.covariates import Sample


class BaseFinder:
    """The answers of a finder of which nothing is known. The toolkit's own override some.

    One that ``prunes`` weighs its rule's size against the rewards' complexity penalty itself. One
    that ``is_linear`` fits a score by convex programs, so its rule can take steps, its slopes can
    be held at 0 and its cut can be rounded.
    """

    prunes = False
    is_linear = False

    def own_budget(self) -> float | None:
        """Return any budget among the finder's own options."""
        return None

    def check_size(self, sample: Sample, n_arms: int) -> None:
        """Refuse, before any other work, a search that is too large."""

    def set_up_adaptive(self) -> None:
        """Check the options, and settle those whose default differs in `AdaptiveLearner`."""

    def sharpen_to(self, stages: int) -> bool:
        """Sharpen a ramp loss at least this many times, and tell whether there is one."""
        return False

    def label_options(self) -> dict[str, Any]:
        """Return the options under which the fit follows labels as far as the constraints allow."""
        return {}

    def fit_facts(self) -> dict[str, str]:
        """Return how the fit went, for a learner's summary."""
        return {}

    def proven_of(self, rule: object) -> dict[str, str]:
        """Return what the search has proven of a rule, if that is the one that it found."""
        return {}

    def method_words(self, cite: Callable[[str], str]) -> str:
        """Finish "A rule was fitted ...", where ``cite`` numbers a reference."""
        return f"by {type(self).__name__}"

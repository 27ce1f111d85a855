"""Random effects for the levels of a covariate that has many, such as a site or a school.

Nothing is smooth across such levels, and how much they differ says nothing of how much age
matters. So they stand apart from the families of the effect, with a spread of their own.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

from itr_core.checks import Array
from learners.effects.evidence import Posterior, TermEvidence, pooled

_VARY = 0.25  # The prior probability that the effect differs between the levels.
_PRUNING_LOG_ODDS = 7.0  # A spread is not pursued at odds of 1,000 to 1 against it.

Families = Callable[[TermEvidence, bool], dict[str, Posterior]]


def over_levels(
    evidence: TermEvidence, levels: Array, spreads: Sequence[float], families: Families
) -> dict[str, Posterior]:
    """Average each family over whether, and how much, the terms in ``levels`` vary.

    ``families`` fits them all to some evidence, and is told whether that has the levels
    integrated out. An effect that is constant but for the levels counts among the "few".
    """
    alone = families(evidence, False)
    if not len(levels):
        return alone
    found = {name: [each.times(1 - _VARY)] for name, each in alone.items()}
    fits = [evidence.fit(levels[None], spread) for spread in spreads]
    best = max(0.0, *(fit.log_weight[0] for fit in fits))
    for fit in fits:
        if fit.log_weight[0] < best - _PRUNING_LOG_ODDS:
            continue
        rest, joined = evidence.given(fit)
        for name, each in families(rest, True).items():
            found["few" if name == "constant" else name].append(
                joined(each).times(_VARY / len(spreads))
            )
    return {name: pooled(parts) for name, parts in found.items()}

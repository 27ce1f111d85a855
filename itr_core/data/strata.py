"""Strata that lack an arm, in which nothing could be compared."""

from __future__ import annotations

from itertools import compress

import numpy as np

from itr_core.checks import Array
from itr_core.data.arms import Arms
from itr_core.errors import InputWarning, listing, warn
from itr_core.message import either, option

_BY_CHANCE = 0.001  # How often a trial with one allocation throughout may be refused.
_MOST_UNEXPLAINED = 0.02  # The share of the rows in which another allocation can do little harm.


def arms_by_stratum(strata: Array, arms: Arms) -> Array:
    """Count the rows, strata by arms."""
    counts = np.zeros((strata.max() + 1, len(arms.labels)))
    np.add.at(counts, (strata, arms.codes), 1)
    return counts


def pool_incomplete(
    strata: Array, names: list[str], arms: Arms, cluster: Array | None
) -> tuple[Array, Array | None]:
    """Make one stratum of those that lack an arm; return the codes, and `Design`'s ``pooled``.

    If that lacks an arm too, the smallest of the others joins it.
    """
    counts = arms_by_stratum(strata, arms)
    if not (lacking := counts.min(axis=1) == 0).any():
        return strata, None
    sizes, members = counts.sum(axis=1), lacking.copy()
    drawn = counts
    if cluster is not None:  # A cluster that was randomized whole is one draw.
        own, codes, _ = np.unique([strata, arms.codes, cluster], axis=1)
        drawn = arms_by_stratum(own, arms._replace(codes=codes))
    _refuse_clusters(drawn, names)
    _refuse_other_allocations(drawn, sizes, names, arms)
    joined = ""
    if counts[lacking].sum(axis=0).min() == 0:
        smallest = min(np.flatnonzero(~lacking).tolist(), key=lambda k: (sizes[k], names[k]))
        members[smallest] = True
        joined = f", with the smallest of the others ({names[smallest]!r})"
    rows = int(sizes[members].sum())
    warn(
        f"An arm is lacking in {lacking.sum():,} of {len(sizes):,} strata "
        f"({_named(names, lacking, 5)}). They were pooled into one "
        f"stratum{joined}, which touches {rows:,} rows ({rows / len(strata):.1%}); none is "
        "left out. Their people are compared with each other, which assumes that those strata had "
        "the same planned allocation. If not, give the "
        "planned probabilities as " + option("propensity") + ".",
        InputWarning,
    )
    codes = np.unique(np.where(members[strata], -1, strata), return_inverse=True)[1]
    return codes, np.where(members[strata], strata, -1)


def _named(names: list[str], marked: Array, most: int) -> str:
    """List some strata, with numbered ones in counting order."""
    ordered = sorted(compress(names, marked), key=lambda name: (len(name), name))
    return listing(ordered, most)


def _refuse_clusters(counts: Array, names: list[str]) -> None:
    """Refuse strata that were not randomized within, since pooling them would hide that."""
    sizes, one_arm = counts.sum(axis=1), np.count_nonzero(counts, axis=1) == 1
    large = one_arm & (sizes >= 2 * counts.shape[1])  # Chance seldom gives these one arm.
    if one_arm.all() or sizes[large].sum() > sizes.sum() / 2:
        raise ValueError(
            f"{one_arm.sum():,} of {len(sizes):,} strata hold a single arm "
            f"({_named(names, one_arm, 5)}), so the arms were not "
            "assigned within them. If these groups were randomized whole, give them as "
            + option("cluster")
            + " instead."
        )


def _refuse_other_allocations(counts: Array, rows: Array, names: list[str], arms: Arms) -> None:
    """Refuse many rows in strata that are too large to lack an arm by chance.

    Pooling them would take the differences between those strata for an effect.
    """
    sizes = counts.sum(axis=1)
    chance = ((counts > 0) @ counts.sum(axis=0) / sizes.sum()).clip(max=1) ** sizes
    odd = chance < _BY_CHANCE / (len(sizes) * counts.shape[1])  # Bonferroni.
    if rows[odd].sum() > _MOST_UNEXPLAINED * rows.sum():
        absent = [arms.labels[k] for k in np.flatnonzero(counts[odd].min(axis=0) == 0)]
        raise ValueError(
            f"{'Each of the strata' if odd.sum() > 1 else 'The stratum'} "
            f"{listing(names[k] for k in np.flatnonzero(odd))} lacks an arm ({listing(absent)}), "
            f"which chance cannot explain in {rows[odd].sum():,.0f} rows. Nothing can be compared "
            "there, and pooling would take the differences between strata for an effect. Merge it "
            "with a similar stratum, or "
            + either("leave its rows out", "leave it out with --trial-rows")
            + "."
        )

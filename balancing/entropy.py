"""`EntropyBalancing`: the paper's nonparametric transfer weights."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import clone

from balancing.gaps import Gaps, target_gaps, trial_gaps
from balancing.influence import Calibration, Linearization
from balancing.per_term import needs_relaxing, relaxed_tolerances
from balancing.program import WeightProgram
from balancing.tuning import GRID, tune
from balancing.weighting import BaseWeighting, RowWeights, row_weights
from itr_core.checks import Array, RandomState, check_choice, check_number, generator, reject_rows
from itr_core.data.covariates import Table
from itr_core.data.study import Study, read_samples
from itr_core.data.terms import Terms, TermSpec
from itr_core.data.trial_and_target import Target, TrialAndTarget
from itr_core.errors import (
    InputWarning,
    OptionError,
    OverlapWarning,
    listing,
    recording,
    suggestion,
    warn,
)
from itr_core.message import option
from itr_core.solving.constraints import Constraints, constraint_functions
from itr_core.solving.solvers import Solver, fast_options

if TYPE_CHECKING:
    from balancing.problem import BalancingProblem

MAX_CONE_ROWS = 20_000
_UNBALANCED = 0.1 + 1e-6  # The customary limit of a standardized difference.


class EntropyBalancing(BaseWeighting):
    """The least dispersed weights that make the trial resemble the target.

    Solves, over weights ``w >= 0`` that sum to 1::

        minimize    sum(w * log(w))
        subject to  |sum(w * g(X)) - target mean of g| <= tolerance * target SD of g

    for every balance term ``g``, and subject to ``constraints``.

    Parameters
    ----------
    tolerance : float, mapping, "auto" or "per_term", default "auto"
        The imbalance allowed, in target standard deviations. A mapping's keys are terms
        (``"age^2"``), covariates (all their terms), or ``"*"`` (the rest); ``inf`` frees a term.
        ``"auto"`` takes the value of ``grid`` that best balances bootstrap samples.
        ``"per_term"`` does the same if 0.05 is feasible. Otherwise it relaxes only the covariates
        that cannot be balanced, and holds the others within 0.02.
    moments : int, default 2
        Balance raw powers of each covariate up to this one.
    solver : str, default "auto"
        A CVXPY solver's name, ``"newton"``, or ``"auto"``: CVXPY for the weights returned, and
        Newton for tuning and for trials of over 20,000 rows. ``"fast"`` takes Newton wherever the
        program allows it, and stands in for ``"auto"`` in splits and resamples.
    constraints : callable or list of callable, optional
        ``lambda w, X: [w <= 0.05]``, with ``w`` a CVXPY expression and ``X`` the covariates of
        the current fit. `MaxWeight` and `MinEffectiveSize` are ready-made.
    interactions : bool, default False
        Also balance pairwise products.
    terms : list of str or callable, optional
        The columns to balance, or a function from covariates to a table of terms, which
        replaces the moments.
    dispersion : {"entropy", "variance"} or callable, default "entropy"
        ``"variance"`` is ``sum((w - base)**2 / base)``, which gives stable balancing weights.
        A callable maps ``w`` to a convex CVXPY expression.
    base_weights : array of shape (n,) or callable, optional
        Positive weights to stay close to, or a function of the covariates that gives them.
    grid : sequence of float, optional
        The tolerances that ``"auto"`` tries; by default 0 and 0.001, 0.002, 0.005, ..., 1.
        If it is given, ``"per_term"`` rounds each term's tolerance up to one of its values.
    solver_options : mapping, optional
        Passed to the named CVXPY solver.
    random_state : int, Generator or None, default 0
        Seeds the bootstrap samples of ``"auto"``.

    Attributes
    ----------
    weights_, effective_sample_size_, largest_weights_, imbalance_, outside_share_, overlap_
        As in `Weighting`.
    balance_ : DataFrame
        As in `Weighting`, with each term's ``tolerance`` and its ``shadow_price``: the fall in
        dispersion per unit of extra tolerance.
    tolerance_ : float or Series
        The tolerance used.
    path_ : DataFrame or None
        After tuning, the table of `tolerance_path`.
    min_tolerance_ : float or None
        After tuning, the smallest feasible tolerance.
    solver_ : str
        The solver that gave the weights.
    solver_log_ : list of str
        The attempts that failed on the way.

    Raises
    ------
    InfeasibleBalanceError
        From ``fit``, if no weights meet the tolerance.

    Examples
    --------
    >>> EntropyBalancing(tolerance=0).fit([[0], [1]], [[0], [1], [1], [1]]).weights_.round(6)
    array([0.25, 0.75])
    """

    row_parameters = ("base_weights",)

    def __init__(
        self,
        tolerance: float | Mapping[str, float] | str = "auto",
        moments: int = 2,
        solver: str = "auto",
        constraints: Constraints = None,
        *,
        interactions: bool = False,
        terms: Terms = None,
        dispersion: str | Callable[[Any], Any] = "entropy",
        base_weights: RowWeights | None = None,
        grid: Sequence[float] | None = None,
        solver_options: Mapping[str, Any] | None = None,
        random_state: RandomState = 0,
    ):
        self.tolerance = tolerance
        self.moments = moments
        self.solver = solver
        self.constraints = constraints
        self.interactions = interactions
        self.terms = terms
        self.dispersion = dispersion
        self.base_weights = base_weights
        self.grid = grid
        self.solver_options = solver_options
        self.random_state = random_state

    def tolerance_path(
        self,
        X: Table | Study | TrialAndTarget,
        X_target: Target = None,
        *,
        target_weight: ArrayLike | None = None,
    ) -> pd.DataFrame:
        """Tabulate effective size against imbalance along the grid, under these constraints.

        Parameters
        ----------
        X, X_target, target_weight
            As in `fit`.

        Returns
        -------
        DataFrame
            Per tolerance: ``feasible``, ``effective_size``, ``largest_weight``, ``imbalance``,
            the tuning ``score``, and whether tuning would have ``chosen`` it.
        """
        tuned = clone(self).set_params(tolerance="auto")
        with recording(mute=True):  # Its warnings are about weights that the caller never gets.
            return tuned.fit(X, X_target, target_weight=target_weight).path_

    def problem(
        self,
        X: Table | Study | TrialAndTarget,
        X_target: Target = None,
        *,
        target_weight: ArrayLike | None = None,
    ) -> BalancingProblem:
        """Return the unsolved program, to inspect, extend and solve with any CVXPY solver.

        It is the one that `fit` solves, but for a scaling that `fit` adapts to the solver. A
        tolerance of ``"auto"`` or ``"per_term"`` is tuned first.

        Parameters
        ----------
        X, X_target, target_weight
            As in `fit`.

        Returns
        -------
        cvxpy.Problem
            ``var_dict["w"]`` is the weights, which sum to 1. Once it is solved, ``duals()`` gives
            each balance term's dual value.

        Examples
        --------
        >>> problem = EntropyBalancing(tolerance=0).problem([[0], [1]], [[0], [1], [1], [1]])
        >>> _ = problem.solve()
        >>> problem.var_dict["w"].value.round(4)
        array([0.25, 0.75])
        """
        samples, tolerance = read_samples(X, X_target, target_weight), self.tolerance
        self._check_target(samples)
        if isinstance(tolerance, str) or self.grid is not None:
            with recording(mute=True):  # Its warnings are about weights that the caller never gets.
                tolerance = clone(self).fit(samples).tolerance_
        program = program_of(self, samples)
        return program.unscaled(_per_term(tolerance, program.gaps))

    def fast_options(self, samples: TrialAndTarget) -> dict[str, str]:
        """Return the options that speed up one of many fits."""
        return fast_options(self.solver)

    def _spec(self) -> TermSpec:
        if callable(self.terms) and self.moments != 2:
            raise OptionError("moments= does not apply when terms= is a function. Remove one.")
        return TermSpec(self.moments, self.interactions, self.terms)

    def _solve(self, samples: TrialAndTarget, gaps: Gaps) -> Array:
        program = self._program(samples, gaps)
        solver = program.solver
        large = len(samples.trial) > MAX_CONE_ROWS
        newton = program.has_dual and (solver.is_own or solver.prefers_newton(large))
        self.path_: Any = None
        self.min_tolerance_: float | None = None
        search = newton or (program.has_dual and solver.name == "auto")
        per_term = isinstance(self.tolerance, Mapping | pd.Series)
        tuned = isinstance(self.tolerance, str) and check_choice(
            "tolerance", self.tolerance, ["auto", "per_term"]
        )
        if tuned == "per_term" and needs_relaxing(program):
            grid = None if self.grid is None else self._grid()
            tolerance = relaxed_tolerances(program, search, generator(self.random_state), grid)
            per_term = True
            solution = program.solve(tolerance, newton)
        elif tuned:
            tuning = tune(program, self._grid(), search, generator(self.random_state))
            tolerance = np.full(len(gaps.names), tuning.tolerance)
            solution = tuning.solution if search == newton else program.solve_feasible(tolerance)
            self.path_, self.min_tolerance_ = tuning.path, tuning.min_tolerance
        elif self.grid is not None:
            raise OptionError("grid= applies only to tolerance='auto'. Remove one of them.")
        else:
            tolerance = _per_term(self.tolerance, gaps)
            solution = program.solve(tolerance, newton)
        self.tolerance_: Any = pd.Series(tolerance, gaps.names) if per_term else float(tolerance[0])
        self.solver_, self.solver_log_ = solution.solver, solver.log
        self._prices = np.abs(solution.dual)
        return solution.weights

    def _program(self, samples: TrialAndTarget, gaps: Gaps) -> WeightProgram:
        solver = Solver.read(self.solver, self.solver_options)
        functions = constraint_functions(self.constraints)
        if not callable(self.dispersion):
            check_choice("dispersion", self.dispersion, ["entropy", "variance"])
        elif self.base_weights is not None or samples.trial_weight is not None:
            name = "trial_weight" if self.base_weights is None else "base_weights"
            raise OptionError(f"{name}= does not apply to your own dispersion. Remove one.")
        base = row_weights(self.base_weights, samples, "base_weights")
        reject_rows(base == 0, "base_weights", "zero(s)", "Base weights must be positive.")
        covariates = samples.trial.for_user() if functions else None
        order = samples.trial.draw_order
        program = WeightProgram(gaps, base, solver, self.dispersion, functions, covariates, order)
        if solver.is_own and not program.has_dual:
            obstacle = "constraints" if functions else "a dispersion other than entropy"
            raise OptionError(
                f"solver='newton' cannot take {obstacle}. Use solver='auto' or a CVXPY solver."
            )
        return program

    def _grid(self) -> list[float]:
        grid = GRID if self.grid is None else np.ravel(self.grid).tolist()
        if not grid:
            raise OptionError("grid is empty. Give at least one tolerance.")
        return sorted({check_number("Each value of grid", value, 0) for value in grid})

    def _diagnose(self, samples: TrialAndTarget, spec: TermSpec, gaps: Gaps | None) -> None:
        super()._diagnose(samples, spec, gaps)
        self.balance_["tolerance"] = self.tolerance_
        self.balance_["shadow_price"] = self._prices
        after = self.balance_["after"].abs().sort_values(ascending=False)
        if isinstance(self.tolerance, str) and len(left := after[after > _UNBALANCED]):
            remedy = " " + option("tolerance", "per_term") + " trades effective size for fewer."
            warn(
                "The weights leave these terms out of balance, in target standard deviations: "
                + ", ".join(f"{name!r} by {gap:.2f}" for name, gap in left.items())
                + "."
                + (remedy if self.tolerance == "auto" else ""),
                OverlapWarning,
            )
        inexact = self.balance_.index[self.balance_["tolerance"] > 0]
        if samples.summary and (rough := [t for t in inexact if t in samples.summary.approximate]):
            warn(
                f"The summary does not give the standard deviation of {listing(rough)}, so their "
                "tolerance is in the units that a normal distribution would have.",
                InputWarning,
            )

    def linearized(self, samples: TrialAndTarget) -> Linearization:
        """Do the part of `influence` that every estimate on the same data shares."""
        gaps = trial_gaps(samples, self._spec())
        # Only a term held at its tolerance moves the weights.
        held = (self.balance_["after"].abs() > self.balance_["tolerance"] - 1e-6).to_numpy()
        theirs = None
        if samples.target is not None:
            theirs = target_gaps(samples, self._spec(), gaps)[:, held]
        weights = self.weights_
        response = np.ones(len(weights))
        if self.dispersion == "variance":  # Here the weights, not their logs, are linear.
            base = row_weights(self.base_weights, samples, "base_weights")
            response = np.where(weights > 1e-6 * base, base / np.maximum(weights, 1e-300), 0)
        ours = gaps.matrix[:, held]
        return Calibration(weights, response, ours, theirs, samples)

    def _facts(self) -> dict[str, str]:
        text = "per term" if isinstance(self.tolerance_, pd.Series) else f"{self.tolerance_:g}"
        if self.min_tolerance_ is not None:
            text += f" (tuned; the smallest feasible is {self.min_tolerance_:.5g})"
        return {"Tolerance": text, "Weights' solver": self.solver_, **super()._facts()}


def program_of(weighting: EntropyBalancing, samples: TrialAndTarget) -> WeightProgram:
    """Return the program that a weighting would solve, for callers that need no fit."""
    return weighting._program(samples, trial_gaps(samples, weighting._spec()))  # noqa: SLF001


def _per_term(tolerance: Any, gaps: Gaps) -> Array:
    """Spread a number or a mapping over the terms."""

    def checked(name: str, value: Any) -> float:
        infinite = isinstance(value, float) and value == math.inf
        return value if infinite else check_number(name, value, 0)

    if not isinstance(tolerance, Mapping | pd.Series):
        return np.full(len(gaps.names), checked("tolerance", tolerance))
    given = {str(k): checked(f"The tolerance of {k!r}", v) for k, v in tolerance.items()}
    known = [*gaps.names, *filter(None, gaps.columns), "*"]
    for key in given:
        if key not in known:
            raise OptionError(
                f"tolerance names {key!r}, which is no term. {suggestion(key, known)}"
            )
    values = [
        given.get(name, given.get(column or "*", given.get("*")))
        for name, column in zip(gaps.names, gaps.columns, strict=True)
    ]
    if missing := [name for name, value in zip(gaps.names, values, strict=True) if value is None]:
        raise OptionError(
            f"tolerance has no value for {listing(missing)}. Add them, or '*' for all the rest."
        )
    return np.array(values, dtype=float)

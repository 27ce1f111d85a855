"""`RampClassifier`: a weighted linear classifier fitted by the d.c. algorithm."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, column_or_1d

from itr_core.checks import (
    Array,
    RandomState,
    check_choice,
    check_count,
    check_number,
    generator,
    read_vector,
    read_weights,
)
from itr_core.data.covariates import Encoding, Sample, Table, read_covariates
from itr_core.errors import ConvergenceWarning, OptionError, listing, warn
from itr_core.estimators import forget_fit
from itr_core.frames import as_pandas
from itr_core.message import python_only
from itr_core.solving.constraints import Constraints, constraint_functions
from itr_core.solving.solvers import Solver, fast_options
from learners.ramp.arms import ArmsProblem
from learners.ramp.base import Problem
from learners.ramp.blend import affordable_under
from learners.ramp.budgeted import within_budget
from learners.ramp.coefficients import warn_of_gaps
from learners.ramp.cvxpy_step import CvxpyStep
from learners.ramp.dc import Descent, Optimizer
from learners.ramp.edge import off_the_edge
from learners.ramp.losses import Hinge, Logistic, SmoothedRamp, read_loss
from learners.ramp.penalties import Penalty
from learners.ramp.prepared import PreparedConstraints
from learners.ramp.problem import RuleProblem
from learners.ramp.search import PENALTY_GRID, best_of_starts, cross_validate_penalty
from learners.ramp.sqp import checks_of
from learners.rules.base import chosen_arms
from learners.rules.base_finder import BaseFinder
from learners.rules.finder import Rewards

if TYPE_CHECKING:
    from learners.ramp.subproblem import Subproblem

_MAX_CONE_ENTRIES = 100_000
_LABEL_STAGES = 4  # A ramp 16 times as steep puts a cut within a few people of its place.
_NEGLIGIBLE = 0.1  # Of the complexity penalty: a gain in value that is not worth a sharper ramp.


class RampClassifier(BaseFinder, ClassifierMixin, BaseEstimator):
    """A linear classifier under the smoothed ramp loss, which outliers cannot dominate.

    With costs ``c`` that sum to 1, labels ``y`` of +1 or -1 and standardized features ``z``,
    it minimizes, subject to ``constraints``::

        sum(c * loss(y * (b0 + b @ z)))  +  penalty * regularizer(b)

    Each step of the d.c. algorithm is a convex program, and the objective never rises.

    Parameters
    ----------
    penalty : float, sequence of float or "cv", default 1e-3
        The regularizer's strength; 0 is the paper's objective. Several values, or ``"cv"`` for
        1e-4 to 0.3, are compared by five-fold cross-validation of the weighted 0-1 risk.
    max_iter : int, default 500
        The most d.c. steps. One step gives the Huberized hinge classifier.
    solver : str, default "auto"
        A CVXPY solver's name, ``"newton"``, ``"lbfgs"``, or ``"auto"``: CVXPY for the rule
        returned, and Newton for searches and for more than 5,000 rows. ``"fast"`` takes Newton
        wherever the program allows it, and stands in for ``"auto"`` in splits and resamples.
    constraints : callable or list of callable, optional
        ``lambda coef: [coef["age"] >= 0]``. ``coef`` maps each column, each level
        (``"site[north]"``) and ``"intercept"`` to a CVXPY expression in the user's units.
        With several arms that has an entry per arm, against the control; ``coef["age", arm]`` is
        one.
    loss : {"ramp", "hinge", "logistic"}, SmoothedRamp or pair of callable, default "ramp"
        A pair ``(f, g)`` of elementwise convex CVXPY functions gives the loss ``f(u) - g(u)``.
    regularizer : {"ridge", "lasso"} or callable, default "ridge"
        Half the squared norm, the L1 norm, or a convex CVXPY function of the standardized slopes.
    n_starts : int, default 1
        Also descend from ``n_starts - 1`` random points, and keep the lowest 0-1 risk.
    sharpen : int, default 0
        Double the ramp's steepness this many times, and keep the lowest 0-1 risk.
    tol : float, default 1e-6
        Stop when no entry of the subproblem's linear term moves by more than this.
    solver_options : mapping, optional
        Passed to the named CVXPY solver.
    random_state : int, Generator or None, default 0
        Seeds the starts and the folds.
    n_jobs : int, optional
        Processes for the starts and the folds.

    Attributes
    ----------
    rule_ : LinearRule
        The rule in the user's units; it is 1 for ``classes_[1]``.
    coef_, intercept_, classes_, n_features_in_
        As in scikit-learn.
    risk_ : float
        The weighted 0-1 risk on the training rows, from 0 to 1.
    objective_ : float
        The penalized objective of ``rule_``; after ``sharpen``, with the ramp that won.
    objective_history_ : ndarray
        The objective after each step of the run that gave the rule.
    n_iter_ : int
    converged_ : bool
    penalty_ : float
        The strength used.
    penalty_path_ : Series or None
        The held-out risk of each strength tried.
    solver_ : str
    solver_log_ : list of str
        The attempts that failed on the way.

    Examples
    --------
    >>> RampClassifier().fit([[1], [2], [3], [4]], ["no", "no", "yes", "yes"]).predict([[0], [5]])
    array(['no', 'yes'], dtype='<U3')
    """

    is_linear = True

    def __init__(
        self,
        penalty: float | Sequence[float] | str = 1e-3,
        max_iter: int = 500,
        solver: str = "auto",
        constraints: Constraints = None,
        *,
        loss: Any = "ramp",
        regularizer: str | Callable[[Any], Any] = "ridge",
        n_starts: int = 1,
        sharpen: int = 0,
        tol: float = 1e-6,
        solver_options: Mapping[str, Any] | None = None,
        random_state: RandomState = 0,
        n_jobs: int | None = None,
    ):
        self.penalty = penalty
        self.max_iter = max_iter
        self.solver = solver
        self.constraints = constraints
        self.loss = loss
        self.regularizer = regularizer
        self.n_starts = n_starts
        self.sharpen = sharpen
        self.tol = tol
        self.solver_options = solver_options
        self.random_state = random_state
        self.n_jobs = n_jobs

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        return tags

    def fit(
        self,
        X: Table,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        *,
        scale_weight: ArrayLike | None = None,
    ) -> Self:
        """Fit the classifier.

        Parameters
        ----------
        X : DataFrame or array of shape (n, p)
            Covariates; text and categorical columns are encoded.
        y : array of shape (n,)
            Two classes.
        sample_weight : array of shape (n,), optional
            The cost of misclassifying each row.
        scale_weight : array of shape (n,), optional
            The weights that standardize the features; by default ``sample_weight``.
            `TransferLearner` uses the transfer weights here.

        Returns
        -------
        self
        """
        forget_fit(self)
        sample = read_covariates(X, "X")
        n, index = len(sample), sample.index
        classes, positive = _read_labels(y, sample)
        cost = read_weights(sample_weight, n, "sample_weight", index)
        scale = (
            cost if scale_weight is None else read_weights(scale_weight, n, "scale_weight", index)
        )
        values = np.column_stack([cost * ~positive, cost * positive])
        self._find(Rewards(sample, values, scale))
        self.classes_ = classes
        return self

    def fit_rewards(self, X: Table, rewards: ArrayLike | Rewards) -> Self:
        """Find a linear rule whose picks from ``rewards`` have a high sum.

        Parameters
        ----------
        X : DataFrame or array of shape (n, p)
            Covariates; text and categorical columns are encoded.
        rewards : array of shape (n, n_arms)
            What each row gains under each arm, control first. Of two, the better arm is the row's
            label, and the difference is its cost. With more, the rule has a score per arm.

        Returns
        -------
        self
        """
        forget_fit(self)
        return self._find(Rewards.read(X, rewards))

    def problem(self, X: Table, rewards: ArrayLike | Rewards) -> Subproblem:
        """Return the unsolved program of the first d.c. step, for any CVXPY solver.

        Parameters
        ----------
        X, rewards
            As in `fit_rewards`.

        Returns
        -------
        cvxpy.Problem
            As in `TransferLearner.problem`.
        """
        optimizer, objective, strengths = self._options(False)
        if len(strengths) > 1:
            raise OptionError("A program has one penalty. Give a number, such as a fit's penalty_.")
        posed = self._posing(found := Rewards.read(X, rewards), objective, strengths)(found)
        return CvxpyStep(posed, optimizer.solver).first()

    def _posing(
        self, rewards: Rewards, objective: dict[str, Any], strengths: list[float]
    ) -> Callable[[Rewards], Problem]:
        """Return what poses the problem of some rewards, or of the same net of a shadow price."""
        two_arms = rewards.values.shape[1] == 2
        if not two_arms and not isinstance(objective["loss"], SmoothedRamp):
            raise OptionError("With more than two arms the loss is the ramp. Remove loss=.")
        # Without a penalty, nothing would settle the slope of a covariate that does not vary.
        movable = bool(self.constraints) and min(strengths) > 0
        needed = set(rewards.covariates.encoding.names) - set(rewards.held) if movable else ()

        def pose(each: Rewards) -> Problem:
            if each.modelled and len(strengths) == 1:  # Tuning the penalty needs the rows apart.
                each = each.merged()
            if not two_arms:
                return ArmsProblem.build(each, needed, **objective)
            return RuleProblem.build(
                each.covariates, each.benefit, each.weight, needed, arms=each.labels, **objective
            )

        return pose

    def _find(self, rewards: Rewards) -> Self:
        # A model's rewards are nearly separable, which stalls a cone solver on a large table.
        entries = len(rewards.values) * len(rewards.covariates.encoding.features)
        large = rewards.modelled and entries > _MAX_CONE_ENTRIES
        optimizer, objective, strengths = self._options(large)
        objective["prepared"] = rewards.prepared
        stakes = np.ptp(rewards.values, axis=1).sum()
        negligible = _NEGLIGIBLE * rewards.complexity_penalty / stakes if stakes else 0.0
        rng, pose = generator(self.random_state), self._posing(rewards, objective, strengths)

        def solve(problem: Problem) -> tuple[Problem, Descent]:
            optimizer.check(problem)
            self.penalty_path_: Any = None
            if len(strengths) > 1:
                path = cross_validate_penalty(problem, optimizer, strengths, rng, self.n_jobs)
                best = float(path.round(12).idxmin())
                problem = replace(problem, penalty=replace(problem.penalty, strength=best))
                self.penalty_path_ = path
            if self.n_starts > 1 or self.sharpen:
                return best_of_starts(
                    problem, optimizer, self.n_starts, self.sharpen, rng, self.n_jobs, negligible
                )
            return problem, optimizer.run(problem)

        if rewards.budget is None:
            problem, run = solve(pose(rewards))
        else:
            problem, run = within_budget(rewards, pose, solve, optimizer)
        if self.constraints:
            affordable = affordable_under(problem, rewards.budget)
            theta = off_the_edge(problem, run.theta, checks_of(problem).holds, affordable)
            run = replace(run, theta=theta)
        self._keep(problem, run, optimizer.solver)
        return self

    def prepare(self, encoding: Encoding, arms: Sequence[object]) -> PreparedConstraints | None:
        """Compile the constraints for `Rewards.prepared`, unless a solver is named."""
        if self._options(False)[0].solver.name != "auto":
            return None
        found = PreparedConstraints(constraint_functions(self.constraints), encoding, arms)
        return None if found.compiled is None else found

    def warn_of_gaps(
        self, encoding: Encoding, arms: Sequence[object], counts: Mapping[str, int]
    ) -> None:
        """Say how gaps may change what the constraints mean; ``counts`` are by column."""
        warn_of_gaps(constraint_functions(self.constraints), encoding, arms, counts)

    def label_options(self) -> dict[str, Any]:
        """Return the options under which the fit follows labels as far as the constraints allow."""
        stages = _LABEL_STAGES if isinstance(read_loss(self.loss), SmoothedRamp) else 0
        return {"penalty": 1e-3, "max_iter": 500, "n_starts": 1, "sharpen": stages}

    def set_up_adaptive(self) -> None:
        """Refuse options that are wrong whatever the data are."""
        # Check now: if the rule is constant, the finder is never fitted and a bad option goes
        # unnoticed.
        self._options(False)

    def sharpen_to(self, stages: int) -> bool:
        """Raise ``sharpen`` to at least this, and tell whether the loss is the ramp."""
        if is_ramp := isinstance(read_loss(self.loss), SmoothedRamp):
            self.sharpen = max(check_count("sharpen", self.sharpen, 0), stages)
        return is_ramp

    def fit_facts(self) -> dict[str, str]:
        """Return the risk and the solver, unless the rule needed no fit."""
        if not hasattr(self, "rule_"):
            return {}
        state = "converged" if self.converged_ else "NOT converged"
        return {
            "Training 0-1 risk": f"{self.risk_:.4f}",
            "Rule's solver": f"{self.solver_}, {state} after {self.n_iter_} d.c. step(s)",
        }

    def method_words(self, cite: Callable[[str], str]) -> str:
        """Name the solver that really did the work."""
        solver = getattr(self, "solver_", "")
        if solver.isupper():
            return f"as a linear score, by convex programs in CVXPY {cite('cvxpy')} ({solver})"
        return "as a linear score" + f", by the toolkit's own solver ({solver})" * bool(solver)

    def fast_options(self, samples: object = None) -> dict[str, str]:
        """Return the options that speed up one of many fits."""
        return fast_options(self.solver)

    def _options(self, large: bool) -> tuple[Optimizer, dict[str, Any], list[float]]:
        solver = Solver.read(self.solver, self.solver_options, ("newton", "lbfgs"))
        solver.fast |= large
        limits = check_count("max_iter", self.max_iter), check_number("tol", self.tol, 0)
        loss = read_loss(self.loss)
        if check_count("sharpen", self.sharpen, 0) and not isinstance(loss, SmoothedRamp):
            raise OptionError("sharpen= applies only to the ramp loss. Remove one of them.")
        if check_count("n_starts", self.n_starts) > 1 and isinstance(loss, Hinge | Logistic):
            raise OptionError("n_starts= does not apply to a convex loss, which has one optimum.")
        if isinstance(self.penalty, str):
            check_choice("penalty", self.penalty, ["cv"])
        given = PENALTY_GRID if isinstance(self.penalty, str) else np.ravel(self.penalty).tolist()
        strengths = sorted({check_number("penalty", value, 0) for value in given or [given]})
        if not callable(self.regularizer):
            check_choice("regularizer", self.regularizer, ["ridge", "lasso"])
        if strengths == [0] and self.regularizer != "ridge":
            raise OptionError("regularizer= has no effect with penalty=0. Give a positive penalty.")
        objective = {
            "loss": loss,
            "penalty": Penalty(strengths[0], self.regularizer),
            "constraints": constraint_functions(self.constraints),
        }
        return Optimizer(solver, *limits), objective, strengths

    def _keep(self, problem: Problem, run: Descent, solver: Solver) -> None:
        if not run.converged:
            warn(
                f"The d.c. algorithm had not converged when it reached max_iter={self.max_iter}."
                + python_only(" Raise max_iter or the penalty, unless stopping early is intended."),
                ConvergenceWarning,
            )
        encoding = problem.encoding
        self.rule_ = problem.rule(run.theta)
        self.coef_ = np.array(self.rule_.coef.to_numpy().T, ndmin=2)
        self.intercept_ = np.array(self.rule_.intercept, ndmin=1)
        self.classes_ = np.arange(len(problem.arms))
        self.n_features_in_ = len(encoding.columns)
        if encoding.named:
            self.feature_names_in_ = np.array(encoding.names, dtype=object)
        self.risk_, self.objective_ = problem.risk(run.theta), problem.objective(run.theta)
        self.objective_history_ = np.array(run.history)
        self.n_iter_, self.converged_ = len(run.history), run.converged
        self.penalty_ = problem.penalty.strength
        self.solver_, self.solver_log_ = run.solver, solver.log

    def decision_function(self, X: Table) -> Array:
        """Return each row's score; a positive one predicts ``classes_[1]``."""
        check_is_fitted(self, "rule_")
        X = as_pandas(X)
        shape: tuple[int, ...] = getattr(X, "shape", ())
        if not isinstance(X, pd.DataFrame) and len(shape) == 2 and shape[1] != self.n_features_in_:
            raise ValueError(
                f"X has {shape[1]} features, but RampClassifier is expecting "
                f"{self.n_features_in_} features as input."
            )
        return self.rule_.decision_function(X)

    def predict(self, X: Table) -> Array:
        """Return each row's class."""
        chosen = chosen_arms(self.decision_function(X))
        return self.classes_[chosen]


def _read_labels(y: Any, sample: Sample) -> tuple[Array, Array]:
    """Return the two classes, and which rows have the second."""
    if y is None:
        raise ValueError("RampClassifier requires y to be passed, but the target y is None.")
    read_vector(y, len(sample), "y", sample.index)
    labels = column_or_1d(y, warn=True)
    if labels.dtype.kind not in "biu":
        with np.errstate(invalid="ignore"):
            check_classification_targets(labels)
    classes = np.unique(labels)
    if len(classes) == 1 and classes[0] in (0, 1):  # Everyone, or no one, should be treated.
        classes = np.array([0, 1], dtype=labels.dtype)
    if len(classes) != 2:
        raise ValueError(
            f"Only binary classification is supported. y has {len(classes)} class(es): "
            f"{listing(classes.tolist())}."
        )
    return classes, labels == classes[1]

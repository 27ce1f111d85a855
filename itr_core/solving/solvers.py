"""The one place that calls a CVXPY solver: every solve is bounded, and its answer checked."""

from __future__ import annotations

import copy
import re
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import product
from typing import TYPE_CHECKING, Any, Generic, TypeVar

from itr_core.errors import OptionError, SolverFailedError, SolverWarning, listing, warn
from itr_core.message import python_only
from itr_core.quiet import ignoring

if TYPE_CHECKING:
    import cvxpy as cp

T = TypeVar("T")
FALLBACK_ORDER = ("CLARABEL", "ECOS", "SCS")
_FOR_INTEGERS = ("HIGHS", "GUROBI", "MOSEK", "CPLEX", "SCIP", "XPRESS", "COPT", "ECOS_BB")
_POSING = ("enforce_dpp", "ignore_dpp", "canon_backend")
_SECONDS = 120.0
_PATIENCE = 60.0  # After this many seconds of failures, a solver is offered no further form.
# The solvers' own tolerances leave weights up to 1e-3 off, so these are much tighter.
_DEFAULTS: dict[str, dict[str, Any]] = {
    "CLARABEL": {
        "tol_gap_abs": 1e-10,
        "tol_gap_rel": 1e-11,
        "tol_feas": 1e-10,
        "max_iter": 300,
        "time_limit": _SECONDS,
        # On wide programs Clarabel would pick faer, which took up to 5 times as long on one core.
        "direct_solve_method": "qdldl",
    },
    "ECOS": {"abstol": 1e-10, "reltol": 1e-10, "feastol": 1e-10, "max_iters": 200},
    "SCS": {"eps_abs": 1e-9, "eps_rel": 1e-9, "max_iters": 100_000, "time_limit_secs": 30.0},
    "OSQP": {"eps_abs": 1e-9, "eps_rel": 1e-9, "max_iter": 200_000, "time_limit": _SECONDS},
    "HIGHS": {"time_limit": _SECONDS, "mip_feasibility_tolerance": 1e-9, "mip_rel_gap": 1e-8},
    "SCIP": {"scip_params": {"limits/time": _SECONDS}},
    "GUROBI": {"TimeLimit": _SECONDS},
    "MOSEK": {"mosek_params": {"MSK_DPAR_OPTIMIZER_MAX_TIME": _SECONDS}},
    "CPLEX": {"cplex_params": {"timelimit": _SECONDS}},
}


class RejectedAnswerError(Exception):
    """A solver's answer failed a check; the text says which."""


@dataclass(frozen=True)
class Program(Generic[T]):
    """A CVXPY problem, and a function that reads and verifies its solution.

    ``certified`` says that ``read`` proves optimality itself, so the solver's status need not.
    """

    problem: cp.Problem
    read: Callable[[], T]
    certified: bool = False


@dataclass
class Solver:
    """A checked choice of solver, with a log of every failed attempt.

    ``fast`` is ``solver="fast"``: as "auto", but with Newton wherever the program allows it.
    """

    name: str
    options: Mapping[str, Any] = field(default_factory=dict)
    fast: bool = False
    log: list[str] = field(default_factory=list)
    used: str = ""

    @classmethod
    def read(cls, name: object, options: object, own: Sequence[str] = ("newton",)) -> Solver:
        """Check ``solver=`` and ``solver_options=``; ``own`` names the toolkit's solvers."""
        if not isinstance(name, str):
            raise OptionError(f"solver must be a name such as 'auto' or 'CLARABEL'; got {name!r}.")
        if options is not None and not isinstance(options, Mapping):
            raise OptionError(f"solver_options must be a mapping; got {options!r}.")
        if name.lower() not in ("auto", "fast", *own):
            return cls(name.upper(), options or {})
        if options:
            raise OptionError(
                f"solver_options do not apply to solver={name!r}. Name the CVXPY solver that "
                "they are for, such as solver='CLARABEL'."
            )
        return cls("auto", fast=True) if name.lower() == "fast" else cls(name.lower())

    @property
    def is_own(self) -> bool:
        """Whether the user named one of the toolkit's solvers."""
        return self.name != "auto" and self.name.islower()

    def bounds(self, low: float, high: float) -> list[float] | None:
        """Return finite bounds for a variable, if the solver is one that is given bounds.

        CVXPY 1.9 infers the bounds [0, 0] for a multiple of ``A @ x`` when ``x`` is unbounded.
        HiGHS and others then report a wrong answer as optimal. The cone solvers never see them.
        """
        return None if self.name in ("auto", *FALLBACK_ORDER) else [low, high]

    def prefers_newton(self, large: bool) -> bool:
        """Whether "auto" should leave CVXPY aside, where the program allows it."""
        return self.name == "auto" and (large or self.fast)

    def solve(self, forms: Callable[[], Iterable[Program[T]]], what: str) -> T:
        """Return the first verified answer to any of some equivalent forms of a program."""
        start = len(self.log)
        inexact: tuple[str, T] | None = None
        for name, program in self._attempts(forms):
            try:
                exact = _run(program.problem, name, self.options) or program.certified
                answer = program.read()
            except RejectedAnswerError as reason:
                self.log.append(f"{name}: {reason}")
                continue
            if exact:
                return self._accept(name, answer, what)
            self.log.append(f"{name}: reduced accuracy")
            inexact = inexact or (name, answer)
        if inexact:
            warn(
                f"{inexact[0]} solved {what} with reduced accuracy. The answer meets the "
                "constraints but may be slightly off the optimum; compare another solver.",
                SolverWarning,
            )
            return self._accept(*inexact, what)
        raise SolverFailedError(
            f"No verified solution to {what} ({'; '.join(dict.fromkeys(self.log[start:]))}). "
            "The solver failed, which does not show that no solution exists. Try another "
            "solver" + python_only(", or other solver_options") + "."
        )

    def _attempts(
        self, forms: Callable[[], Iterable[Program[T]]]
    ) -> Iterator[tuple[str, Program[T]]]:
        for name in FALLBACK_ORDER if self.name == "auto" else (self.name,):
            deadline = time.monotonic() + _PATIENCE
            for program in forms():
                yield name, program
                if time.monotonic() > deadline:
                    break

    def _accept(self, name: str, answer: T, what: str) -> T:
        if self.name == "auto" and name not in (FALLBACK_ORDER[0], self.used):
            warn(f"{FALLBACK_ORDER[0]} failed on {what}, so {name} solved it.", SolverWarning)
        self.used = name
        return answer


def fast_options(solver: object) -> dict[str, str]:
    """Return the option that makes "auto" fast. A solver that the user named stays."""
    return {"solver": "fast"} if isinstance(solver, str) and solver.lower() == "auto" else {}


def _run(problem: cp.Problem, name: str, options: Mapping[str, Any]) -> bool:
    """Solve, and tell whether the solver claims full accuracy.

    These are the three steps of ``problem.solve``, which would drop the solver's own status.
    """
    import cvxpy as cp

    settings, raw = _settings(name, options), None
    posing = {key: settings.pop(key) for key in _POSING if key in settings}
    warm, verbose = settings.pop("warm_start", True), settings.pop("verbose", False)
    try:
        with ignoring(UserWarning, RuntimeWarning):  # The status says the same, and is acted on.
            data, chain, inverse = problem.get_problem_data(name, solver_opts=settings, **posing)
            raw = chain.solve_via_data(
                problem, data, warm, settings.pop("solver_verbose", verbose), settings
            )
            # These solvers catch Ctrl-C themselves, and report it as a status.
            if re.search("interrupt|sigint", _status(raw), re.IGNORECASE):
                raise KeyboardInterrupt
            problem.unpack_results(raw, chain, inverse)
    except (cp.SolverError, TypeError, ValueError, AttributeError) as error:
        if isinstance(error, cp.SolverError):
            _check_capable(problem, name)
        if options and raw is None:
            raise OptionError(f"{name} refused solver_options={dict(options)}: {error}") from error
        if not isinstance(error, cp.SolverError):
            raise
        raise RejectedAnswerError(f"stopped with {_status(raw) or error!s}") from None
    if problem.status not in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
        own = f" ({_status(raw)})" * bool(_status(raw))
        raise RejectedAnswerError(f"stopped with the status {problem.status}{own}")
    return bool(problem.status == cp.OPTIMAL)


def _settings(name: str, options: Mapping[str, Any]) -> dict[str, Any]:
    """Add a user's options to the defaults, also inside a solver's own table of parameters."""
    defaults = _DEFAULTS.get(name, {})
    settings = copy.deepcopy(defaults) | dict(options)
    for key, inner in defaults.items():
        if isinstance(inner, Mapping) and isinstance(options.get(key), Mapping):
            settings[key] = {**inner, **options[key]}
    return settings


def _status(raw: Any) -> str:
    """Return a solver's own words for how it ended, wherever it keeps them."""

    def read(source: Any, key: str) -> Any:
        return source.get(key) if isinstance(source, Mapping) else getattr(source, key, None)

    places = product((read(raw, "info"), raw), ("infostring", "model_status", "status"))
    return str(next((found for place in places if (found := read(*place)) is not None), ""))


def _check_capable(problem: cp.Problem, name: str) -> None:
    """Raise if a solver is missing or lacks a cone, listing those that would work."""
    import cvxpy as cp

    def capable(solver: str) -> bool:
        try:
            problem.get_problem_data(solver)
        except (cp.SolverError, ValueError, NotImplementedError):
            return False
        return True

    installed = cp.installed_solvers()
    if name not in installed or not capable(name):
        lacks = "integer variables, or a cone," if problem.is_mixed_integer() else "a cone"
        fault = (
            f"lacks {lacks} that this program needs" if name in installed else "is not installed"
        )
        raise OptionError(
            f"The solver {name!r} {fault}. These installed solvers would work: "
            f"{listing([s for s in installed if capable(s)], 20) or 'none; try SCIP'}."
        )


def is_feasible(constraints: Sequence[cp.Constraint]) -> bool:
    """Tell whether some point meets the constraints; raise if no solver can say."""
    import cvxpy as cp

    problem = cp.Problem(cp.Minimize(0), list(constraints))
    for name in _FOR_INTEGERS if problem.is_mixed_integer() else FALLBACK_ORDER:
        try:
            _run(problem, name, {})
        except OptionError:  # It is not installed, or not made for this program.
            continue
        except RejectedAnswerError:
            if problem.status in (cp.INFEASIBLE, "infeasible_or_unbounded"):
                return False
        else:
            return True
    raise SolverFailedError("No solver could tell whether the constraints can be met.")

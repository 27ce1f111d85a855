"""Users' constraints: ready-made ones for weights, and the checks that all of them pass."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from itr_core.errors import ConstraintError, MalformedConstraintError, OptionError, suggestion
from itr_core.solving.solvers import RejectedAnswerError, is_feasible

if TYPE_CHECKING:
    import cvxpy as cp

Constraints: TypeAlias = Callable[..., Any] | Sequence[Callable[..., Any]] | None
LabelledConstraints: TypeAlias = "list[tuple[str, cp.Constraint]]"
SLACK = 1e-7


def constraint_functions(constraints: Constraints) -> list[Callable[..., Any]]:
    """Return ``constraints=`` as a list of functions."""
    if constraints is None:
        return []
    functions = list(constraints) if isinstance(constraints, list | tuple) else [constraints]
    if not all(map(callable, functions)):
        raise OptionError(
            "constraints must be a function that returns CVXPY constraints, or a list of such "
            f"functions; got {constraints!r}."
        )
    return functions  # type: ignore[return-value]


def build_constraints(
    functions: Sequence[Callable[..., Any]], arguments: tuple[Any, ...], spellings: dict[str, str]
) -> LabelledConstraints:
    """Call the user's functions, and label each convex constraint for error messages.

    ``spellings`` maps CVXPY's text for an argument to the name that the user knows it by.
    """
    import cvxpy as cp

    built: LabelledConstraints = []
    for function in functions:
        try:
            result = function(*arguments)
            items = list(result) if isinstance(result, Iterator | list | tuple) else [result]
        except (KeyError, AttributeError) as error:
            table = arguments[-1]
            if not hasattr(table, "columns") or getattr(error, "obj", table) is not table:
                raise
            unknown = getattr(error, "name", None) or error.args[0]
            raise MalformedConstraintError(
                f"A constraint names the unknown column {unknown!r}. "
                f"{suggestion(unknown, table.columns)}"
            ) from error
        except NotImplementedError as error:
            raise MalformedConstraintError(
                f"A constraint is not supported: {error} Use <= or >=."
            ) from None
        for item in items:
            ready_made = getattr(function, "quoted_by_repr", False)
            text = str(function if ready_made else item)
            for spelling in sorted(spellings, key=len, reverse=True):
                text = text.replace(spelling, spellings[spelling])
            name = f"Constraint {len(built) + 1} ({' '.join(text.split())[:120]})"
            if not isinstance(item, cp.Constraint):
                raise MalformedConstraintError(
                    f"{name} is not a CVXPY constraint. Return a list of comparisons of the "
                    "function's first argument, made with <=, >= or ==."
                )
            if not item.is_dcp():
                raise MalformedConstraintError(
                    f"{name} is not convex by CVXPY's DCP rules. Write it as convex <= concave, "
                    "or affine == affine."
                )
            built.append((name, item))
    return built


def convex_scalar(expression: Any, option: str) -> cp.Expression:
    """Check what a user's objective term returned."""
    import cvxpy as cp

    if not isinstance(expression, cp.Expression) or not expression.is_scalar():
        raise OptionError(f"{option} must return one CVXPY expression, such as cp.sum(...).")
    if not expression.is_convex():
        raise OptionError(f"{option} is not convex by CVXPY's DCP rules: {str(expression)[:120]}")
    return expression


def check_can_be_met(
    labelled: LabelledConstraints, always: Sequence[cp.Constraint], context: str
) -> None:
    """Raise an error that names the first constraint that leaves no solution."""
    items = [constraint for _, constraint in labelled]
    if not items or is_feasible([*always, *items]):
        return
    for count, (name, constraint) in enumerate(labelled, 1):
        if not is_feasible([*always, constraint]):
            raise ConstraintError(f"{name} cannot be met {context}. Loosen or remove it.")
        if not is_feasible([*always, *items[:count]]):
            raise ConstraintError(
                f"{name} cannot be met together with the constraints before it {context}. "
                "Loosen or remove one of them."
            )


def verify_constraints(labelled: LabelledConstraints) -> None:
    """Reject the variables' current values if they break a constraint."""
    for name, constraint in labelled:
        size = max(1.0, *(float(np.max(np.abs(side.value))) for side in constraint.args))
        violation = float(np.max(constraint.violation()))
        if not violation <= SLACK * size:
            raise RejectedAnswerError(f"{name} is violated by {violation:.1e}")


def are_met(labelled: LabelledConstraints) -> bool:
    """Tell whether the variables' current values meet the constraints."""
    try:
        verify_constraints(labelled)
    except RejectedAnswerError:
        return False
    return True

"""Newton's method on a surplus's coefficients, and the estimate from the matches alone."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from ..support.errors import SolveError
from .separation import refuse_perfect_sorting
from .surplus import Response, Terms

TOLERANCE = 1e-8  # on a step's change to the surplus, in standard deviations over all pairs
_MOST_STEPS = 100
_USUAL_STEPS = 8
_ROUNDING = 1e-10
_MOST_SLACK = 0.5


class Point(NamedTuple):
    """A log-likelihood per match, with Newton's step from it, to be computed if it is kept."""

    response: Response
    value: float
    step: Callable[[], np.ndarray]


def climb(
    evaluate: Callable[[np.ndarray, Response], Point], point: Point, bar: Any, tolerance: float
) -> Iterator[Point]:
    """Yield ever higher points. The last is the maximum."""
    spread = point.response.terms.spread
    for _ in range(_MOST_STEPS):
        yield point
        step = point.step()
        size = np.sqrt(step @ spread @ step)
        bar.set_postfix_str(f"change {size:.0e}", refresh=False)
        bar.update()
        here = point.response.coefficients
        reach = 1 + np.sqrt(here @ spread @ here)
        if size < tolerance * reach:
            return
        step *= min(1, reach / size)
        for halvings in range(30):
            moved = evaluate(here + step / 2**halvings, point.response)
            if moved.value >= point.value - _ROUNDING:
                break
        else:
            break
        point = moved
    raise SolveError(
        "the likelihood did not settle at a maximum; drop terms that are nearly collinear or on "
        "which sorting is nearly perfect, or trim outliers"
    )


def fit_matches(terms: Terms, names: Sequence[str], bar: Any) -> Response:
    """The response at the coefficients under which the terms' means are the observed ones."""
    best = match_moments(Response(terms, np.zeros(len(names))), names, bar, TOLERANCE)
    return Response(terms, best.coefficients, best)


def match_moments(start: Response, names: Sequence[str], bar: Any, tolerance: float) -> Response:
    """The search of `fit_matches`, from any start. The response it ends on is rough."""
    terms = start.terms

    def rate(response: Response) -> Point:
        def step() -> np.ndarray:
            return solve_positive(response.information, terms.weights @ response.scores)

        return Point(response, response.log_density, step)

    def evaluate(coefficients: np.ndarray, near: Response) -> Point:
        # A plan that misses by the step's length errs by its square, as Newton's method does.
        step = coefficients - near.coefficients
        slack = min(_MOST_SLACK, np.sqrt(abs(step @ near.information @ step)))
        return rate(Response(terms, coefficients, near, slack))

    steps = 0
    try:
        for point in climb(evaluate, rate(start), bar, tolerance):
            best, steps = point.response, steps + 1
            if steps == _USUAL_STEPS:
                refuse_perfect_sorting(terms, names)
    except SolveError:
        if steps < _USUAL_STEPS:
            refuse_perfect_sorting(terms, names)
        raise
    return best


def solve_positive(matrix: np.ndarray, target: np.ndarray) -> np.ndarray:
    """matrix⁻¹ · target, for minus the Hessian of a likelihood."""
    try:
        return scipy.linalg.cho_solve(scipy.linalg.cho_factor(matrix), target)
    except (np.linalg.LinAlgError, ValueError):
        raise SolveError(
            "the likelihood is flat in some direction; drop terms that are nearly collinear or on "
            "which sorting is nearly perfect"
        ) from None

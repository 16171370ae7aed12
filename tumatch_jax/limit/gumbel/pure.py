"""The large-market equilibrium as a pure function of JAX arrays."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ...support import inputs
from ...support.errors import InputError
from .equations import Problem, equations
from .family import Side
from .root import centred, root

MAX_STEPS = 2000


class Solution(NamedTuple):
    """A pytree of JAX arrays. Unless `converged`, the numbers and their derivatives are NaN."""

    couples: jax.Array  # (X, Y)
    x_singles: jax.Array  # (X,)
    y_singles: jax.Array  # (Y,)
    log_couples: jax.Array  # (X, Y) finite even where `couples` underflows; -inf if closed
    transfers: jax.Array  # (X, Y) 0 where the pair cannot form
    u: jax.Array  # (X,) expected utility; 0 for a type with nobody in it
    v: jax.Array  # (Y,)
    value: jax.Array  # () total surplus
    converged: jax.Array  # () bool
    steps: jax.Array  # () int


def equilibrium(
    surplus: Any,
    n: Any,
    m: Any,
    x_scale: Any = 1.0,
    y_scale: Any = 1.0,
    *,
    x_nests: Any = None,
    x_rho: Any = None,
    y_nests: Any = None,
    y_rho: Any = None,
    singles: bool = True,
    max_steps: int = MAX_STEPS,
) -> Solution:
    """`solve` for use under `jit`, `vmap` and `grad`, in the caller's JAX precision.

    It is differentiable, by the implicit function theorem, in the surplus, the populations, the
    scales and rho. Bad shapes raise; bad values and non-convergence give `converged=False` and NaN.

    Args:
        surplus, n, m: (X, Y), (X,) and (Y,), aligned by position; -inf forbids a pair.
        x_scale, y_scale: a number, or one per type of that side.
        x_nests: (Y,) the nest, 0 to G - 1, in which the x side puts each y type. Not traced.
        x_rho: a number, (G,), (X, 1) or (X, G).
        y_nests, y_rho: the same for the y side, over the x types.
        singles, max_steps: not traced.

    >>> welfare = lambda surplus: equilibrium(surplus, jnp.ones(1), jnp.ones(1)).value
    >>> round(float(jax.grad(welfare)(jnp.zeros((1, 1)))[0, 0]), 4)  # the number of couples
    0.5
    """
    surplus = _floats(surplus, "surplus")
    if surplus.ndim != 2 or not surplus.size:
        raise InputError(f"surplus has shape {surplus.shape}; it must be an (X, Y) table")
    n_x, n_y = surplus.shape
    problem = Problem(
        surplus,
        _floats(n, "n", (n_x,)),
        _floats(m, "m", (n_y,)),
        _side("x", x_scale, x_nests, x_rho, n_x, n_y),
        _side("y", y_scale, y_nests, y_rho, n_y, n_x),
    )
    return solution(problem, bool(singles), inputs.whole_number(max_steps, "max_steps", 1))


@functools.partial(jax.jit, static_argnums=(1, 2))
def solution(problem: Problem, singles: bool, max_steps: int = MAX_STEPS) -> Solution:
    if not singles:
        # Sides that differ by rounding are made equal; any more and there is no equilibrium.
        ratio = problem.n.sum() / problem.m.sum()
        equal = jnp.abs(ratio - 1) <= max(1e-10, 64 * float(jnp.finfo(ratio.dtype).eps))
        problem = problem._replace(m=problem.m * jnp.where(equal, ratio, jnp.nan))
    unknowns, steps = root(problem, singles, max_steps)
    unknowns = unknowns if singles else centred(unknowns, problem)
    converged = jnp.isfinite(unknowns).all()
    at = equations(unknowns, problem, singles)
    u, v = jnp.split(-unknowns[: problem.n_types], [len(problem.n)])
    x_singles, y_singles = (
        people * jnp.exp(-utility / side.scale) if singles else jnp.zeros_like(people)
        for people, utility, side in ((problem.n, u, problem.x), (problem.m, v, problem.y))
    )
    value = (problem.n * u).sum() + (problem.m * v).sum()
    numbers = jnp.exp(at.log_couples), x_singles, y_singles, at.log_couples, at.transfers, u, v
    spoil = jnp.where(converged, 1, jnp.nan)
    return Solution._make([*(a * spoil for a in (*numbers, value)), converged, steps.astype(int)])


def _floats(value: Any, name: str, *shapes: tuple[int, ...]) -> jax.Array:
    try:
        array = jnp.asarray(value, float)
    except (TypeError, ValueError):
        raise InputError(
            f"{name} must be an array of numbers; logit.solve takes labels and shock objects"
        ) from None
    if shapes and array.shape not in shapes:
        wanted = " or ".join(map(str, shapes))
        raise InputError(f"{name} has shape {array.shape}; it must have shape {wanted}")
    return array


def _side(name: str, scale: Any, nests: Any, rho: Any, own: int, partners: int) -> Side:
    scale = jnp.broadcast_to(_floats(scale, f"{name}_scale", (), (own,)), own)
    if (nests is None) != (rho is None):
        raise InputError(f"give both {name}_nests and {name}_rho, or neither for plain logit")
    if nests is None:
        return Side(scale, None, jnp.ones((own, 1), scale.dtype))
    try:
        nests = np.asarray(nests)
    except jax.errors.TracerArrayConversionError:
        raise InputError(f"{name}_nests cannot be traced; close over a NumPy array") from None
    if nests.shape != (partners,) or nests.dtype.kind not in "iu" or nests.min() < 0:
        raise InputError(
            f"{name}_nests must hold a whole number, 0 or more, for each of the {partners} "
            "partner types"
        )
    shape = (own, int(nests.max()) + 1)
    rho = _floats(rho, f"{name}_rho", (), shape[1:], (own, 1), shape)
    return Side(scale, nests.astype(np.int32), jnp.broadcast_to(rho, shape))

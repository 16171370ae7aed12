"""What all methods share: a kernel applied to a side's types, a chunk of them at a time."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ...demand.cell_system import Blocks
from ...support.arrays import namespace, widened
from ..side import REPLICATES, Choices, Demand
from .layout import Layout
from .special import log_sum

_CLOSED = 1e6  # scales below the best option, at which one is as good as closed

# Slopes as matrices, or as an operator. Only a kernel that takes types together has the second.
Form = Literal["blocks", "products"] | None


class Parts(NamedTuple):
    """One type's integrals over blocks of nodes, on a leading axis if there are several blocks."""

    log_mass: jax.Array  # (..., options) of the people who choose each option
    utility: jax.Array  # (...) summed over those people
    slopes: Any  # (options, options) of the log mass of all blocks, if asked for


class Answer(NamedTuple):
    """A row per type, padded."""

    choices: Choices
    slopes: Any  # (·, options, options), an operator, or None
    errors: Choices  # as in `Demand`


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Integral:
    """A method at some parameter values, as a pytree.

    `kernel(tastes, nodes, utilities, form)` gives one type's `Parts`, or those of the types that it
    takes together. Its utilities are finite and at most 0. A random method's block b belongs to
    replicate b % REPLICATES.
    """

    kernel: Callable[..., Parts] = dataclasses.field(metadata={"static": True})
    layout: Layout = dataclasses.field(metadata={"static": True})
    tastes: Any  # arrays whose leading axis is over equal runs of the rows: one, a few, or each row
    nodes: Any  # arrays that all types share
    scale: Any  # (1 or rows,) about the standard deviation of a shock
    own: Any  # () how many rows are types

    def padded(self, utilities: Any) -> Any:
        """The table with closed options added, and with types to which all options are alike."""
        table = widened(utilities, (None, self.layout.options), -np.inf)
        return widened(table, (self.layout.rows,))

    def chunk(self, form: Form) -> int:
        """An operator covers the whole side."""
        return self.layout.rows if form == "products" else self.layout.chunk


def _at(integral: Integral, row: jax.Array, utilities: jax.Array, form: Form) -> Answer:
    """For the type at `row`, or the types from there that the kernel takes together."""

    def own(array: Any) -> jax.Array:
        run = integral.layout.rows // len(array)
        return array[0] if len(array) == 1 else jnp.asarray(array)[row // run]

    tastes, scale = jax.tree.map(own, (integral.tastes, integral.scale))
    closed = jnp.isneginf(utilities)
    best, floor = jax.lax.stop_gradient((utilities.max(-1, keepdims=True), -_CLOSED * scale))
    below = jnp.maximum(jnp.where(closed, floor, utilities - best), floor)
    parts = integral.kernel(tastes, integral.nodes, below, form)
    normalised = functools.partial(_normalised, is_random=integral.layout.is_random)
    if not integral.layout.together:
        return normalised(parts, closed, best)
    if form == "products":
        answer = jax.vmap(normalised)(parts._replace(slopes=None), closed, best)
        return answer._replace(slopes=parts.slopes)
    return jax.vmap(normalised)(parts, closed, best)


def _normalised(parts: Parts, closed: jax.Array, best: jax.Array, is_random: bool) -> Answer:
    """One type's shares sum to one, whatever the error of the kernel."""
    by_block = jnp.where(closed, -(_CLOSED**2), jnp.atleast_2d(parts.log_mass))
    log_mass, portions = log_sum(by_block, 0)
    log_total, shares = log_sum(log_mass, 0)
    utilities_by_block = jnp.atleast_1d(parts.utility) * jnp.exp(-log_total)
    utility = utilities_by_block.sum()
    slopes = parts.slopes
    if slopes is not None:
        slopes = jnp.where(closed | closed[:, None], 0, slopes)
        slopes = jnp.where(closed[:, None], 0, slopes - shares @ slopes)
    errors = Choices(jnp.zeros((0, len(closed))), jnp.zeros(0))
    if is_random:
        weights = portions @ shares
        errors = Choices(
            jnp.where(closed, 0, portions - weights[:, None]).reshape(-1, REPLICATES, len(closed)),
            (utilities_by_block - weights * utility).reshape(-1, REPLICATES),
        )
        errors = Choices(*(part.sum(axis=0) for part in errors))
    choices = Choices(jnp.where(closed, -jnp.inf, log_mass - log_total), best[0] + utility)
    return Answer(choices, slopes, errors)


@jax.jit(static_argnums=3)
def answers(integral: Integral, table: jax.Array, first: jax.Array | int, form: Form) -> Answer:
    """For the chunk of the padded `table` that starts at row `first`."""
    size, together = integral.chunk(form), integral.layout.together
    rows, table = first + jnp.arange(size), jax.lax.dynamic_slice_in_dim(table, first, size)
    each = jax.checkpoint(functools.partial(_at, integral, form=form))
    if together:
        found = jax.vmap(each)(rows[::together], table.reshape(-1, together, table.shape[1]))
        if form == "products":
            return _flattened(found._replace(slopes=None))._replace(slopes=found.slopes)
        return _flattened(found)
    if jax.default_backend() != "cpu":
        return jax.vmap(each)(rows, table)

    def unless_added(row: tuple[jax.Array, jax.Array]) -> Answer:
        blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(each, *row))
        return jax.lax.cond(row[0] < integral.own, each, lambda *_: blank, *row)

    return jax.lax.map(unless_added, (rows, table))  # in turn, each within the CPU's cache


@jax.jit
def answer_slopes(integral: Integral, change: list[Any], table: jax.Array, first: int) -> Choices:
    """The derivatives of a chunk's choices, on a last axis.

    `change` has None for each leaf of `tastes`, or an array with a first axis over the directions.
    """
    leaves, tree = jax.tree.flatten(integral.tastes)
    moving = {k: leaves[k] for k, part in enumerate(change) if part is not None}

    def choices(moved: dict[int, jax.Array]) -> Choices:
        tastes = jax.tree.unflatten(tree, [moved.get(k, leaf) for k, leaf in enumerate(leaves)])
        return answers(dataclasses.replace(integral, tastes=tastes), table, first, None).choices

    def along(tangents: dict[int, jax.Array]) -> Choices:
        return jax.jvp(choices, (moving,), (tangents,))[1]

    return jax.vmap(along, out_axes=-1)({k: change[k] for k in moving})


def _flattened(answer: Answer) -> Answer:
    return jax.tree.map(lambda a: a.reshape(a.shape[0] * a.shape[1], *a.shape[2:]), answer)


def joined(chunks: list[Any]) -> Any:
    """The chunks' arrays end to end."""
    if len(chunks) == 1:
        return chunks[0]
    return jax.tree.map(lambda *parts: namespace(*parts).concatenate(parts), *chunks)


def trimmed(choices: Choices, shape: tuple[int, ...]) -> Choices:
    """Without the padding."""
    return Choices(choices.log_shares[: shape[0], ..., : shape[1]], choices.utility[: shape[0]])


def demand_of(answer: Answer, utilities: Any) -> Demand:
    """A whole side's answer as solvers take it."""
    (own, options), slopes = utilities.shape, answer.slopes
    if isinstance(slopes, tuple):
        slopes = slopes.among(utilities)  # type: ignore[attr-defined]
    elif slopes is not None:
        slopes = Blocks(slopes[:own, 1:options, 1:options])
    choices, errors = (trimmed(part, utilities.shape) for part in (answer.choices, answer.errors))
    return Demand(choices, slopes, errors)


def traced_demand(integral: Integral, utilities: jax.Array, form: Form) -> Demand:
    """The chunks in a loop that JAX traces."""
    form = "blocks" if form and not integral.layout.together else form
    table, size = integral.padded(utilities), integral.chunk(form)
    if size == len(table):
        return demand_of(answers(integral, table, 0, form), utilities)
    each = jax.checkpoint(lambda first: answers(integral, table, first, form))
    return demand_of(_flattened(jax.lax.map(each, jnp.arange(0, len(table), size))), utilities)


def with_rows_summing_to_zero(slopes: jax.Array) -> jax.Array:
    """Takes the diagonal from the fact that only differences matter, which avoids cancellation."""
    others = jnp.where(np.eye(len(slopes), dtype=bool), 0, slopes)
    return others - jnp.diag(others.sum(axis=1))


def rough_product(left: jax.Array, right: jax.Array) -> jax.Array:
    """left @ rightᵀ to seven digits, in half the time: enough for slopes at random points."""
    left, right = left.astype(jnp.float32), right.astype(jnp.float32)
    return jnp.matmul(left, right.T, precision="highest").astype(jnp.float64)


def anchored(slopes: jax.Array, utilities: jax.Array) -> jax.Array:
    """Slopes on a grid that moves with the highest utility, from those on a fixed one.

    They differ only for shares so small that the grid is too short for them.
    """
    return slopes.at[:, utilities.argmax()].add(-slopes.sum(axis=1))


def stretched_grid(
    low: float, high: float, centre: float, width: float, size: int
) -> tuple[np.ndarray, np.ndarray]:
    """(nodes, log weights) of a trapezoid rule whose steps grow beyond `width` from `centre`."""
    ends = np.arcsinh((np.array([low, high]) - centre) / width)
    even, step = np.linspace(ends[0], ends[1], size, retstep=True)
    return centre + width * np.sinh(even), np.log(width * step * np.cosh(even))


def normal_grid(roughness: np.ndarray, multiple: int) -> tuple[np.ndarray, np.ndarray]:
    """(nodes, log weights) over standard normal factors, with steps of 1 / roughness in each.

    The nodes lie in a ball, widened until their number is a multiple of `multiple`.
    """
    reach = 8.5
    counts = np.ceil(reach * roughness).astype(int) + multiple
    axes = [(np.arange(-n, n) + 0.5) / r for n, r in zip(counts, roughness, strict=True)]
    nodes = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, len(axes))
    squares = (nodes**2).sum(axis=1)
    kept = np.argsort(squares)[: -(-(squares <= reach**2).sum() // multiple) * multiple]
    return nodes[kept], -squares[kept] / 2 - np.log(np.exp(-squares[kept] / 2).sum())

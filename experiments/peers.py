"""Other exact solvers of problem (A). Each returns its value for an unweighted market."""

import numpy as np
from scipy import optimize, sparse

# (surplus, x_types, y_types, x_shocks, y_shocks), as tm.Market takes them
Arrays = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray]


def _network(arrays: Arrays) -> tuple[np.ndarray, ...]:
    """(supplies, tails, heads, costs, gains) of i -> cell (x, y) -> j, with a hub for singles.

    The flow solvers need integer costs. Rounding to 1e-6 is as coarse, and so as fast, as agreement
    to 1e-9 allows: their flow is valued at the exact gains, so the error is of second order.
    """
    surplus, x_types, y_types, _, _ = arrays
    (n_x, n_y), n_i, n_j = surplus.shape, len(x_types), len(y_types)
    cells = n_i + n_j + np.arange(n_x * n_y, dtype=np.int32).reshape(n_x, n_y)
    hub = n_i + n_j + cells.size
    people = np.arange(n_i + n_j, dtype=np.int32)
    x_heads = np.insert(cells, 0, hub, axis=1)[x_types].ravel()
    y_tails = np.insert(cells.T, 0, hub, axis=1)[y_types].ravel()
    tails = np.concatenate([people[:n_i].repeat(n_y + 1), y_tails])
    heads = np.concatenate([x_heads, people[n_i:].repeat(n_x + 1)])
    gains = _gains(arrays)
    supplies = np.repeat([1, -1, 0, n_j - n_i], [n_i, n_j, cells.size, 1])
    return supplies, tails, heads, np.rint(-1e6 * gains).astype(np.int64), gains


def lemon(arrays: Arrays, algorithm: str) -> float:
    """LEMON through pylmcf: "lmcf" is its network simplex, "lmcf_cost_scaling" its cost scaling."""
    from pylmcf import pylmcf_cpp

    *network, gains = _network(arrays)
    supplies, tails, heads, costs = (array.astype(np.int64, copy=False) for array in network)
    costs -= costs.min()  # it takes none below zero, and every individual uses exactly one arc
    flows = getattr(pylmcf_cpp, algorithm)(supplies, tails, heads, np.ones_like(costs), costs)
    return float(flows @ gains)


def min_cost_flow(arrays: Arrays) -> float:
    """OR-Tools."""
    from ortools.graph.python.min_cost_flow import SimpleMinCostFlow

    supplies, tails, heads, costs, gains = _network(arrays)
    solver = SimpleMinCostFlow()
    arcs = solver.add_arcs_with_capacity_and_unit_cost(tails, heads, np.ones_like(costs), costs)
    solver.set_nodes_supplies(np.arange(len(supplies), dtype=np.int32), supplies)
    if solver.solve() != solver.OPTIMAL:
        raise RuntimeError("OR-Tools did not reach an optimum")
    return float(solver.flows(arcs) @ gains)


def whole_lp(arrays: Arrays, algorithm: str) -> float:
    """HiGHS on the whole LP: "highs-ds" is the dual simplex, "highs-ipm" the interior point."""
    surplus, x_types, y_types, _, _ = arrays
    (n_x, n_y), n_i, n_j = surplus.shape, len(x_types), len(y_types)
    cells = np.arange(surplus.size).reshape(n_x, n_y)
    sizes = np.repeat([n_y + 1, n_x + 1], [n_i, n_j])
    owner = np.repeat(np.arange(n_i + n_j), sizes)
    tables = ((cells, x_types), (cells.T, y_types))
    cell = np.concatenate([np.insert(c, 0, -1, axis=1)[types].ravel() for c, types in tables])
    married = np.flatnonzero(cell >= 0)
    signs = np.where(owner[married] < n_i, 1.0, -1.0)
    one_choice = sparse.csr_array((np.ones(len(owner)), (owner, np.arange(len(owner)))))
    balance = sparse.csr_array((signs, (cell[married], married)), (surplus.size, len(owner)))
    result = optimize.linprog(
        -_gains(arrays),
        A_eq=sparse.vstack([one_choice, balance]),
        b_eq=np.repeat([1.0, 0.0], [n_i + n_j, surplus.size]),
        method=algorithm,
    )
    if not result.success:
        raise RuntimeError(result.message)
    return -result.fun


def _gains(arrays: Arrays) -> np.ndarray:
    """What each option of each individual adds to the total, with the surplus split evenly."""
    surplus, x_types, y_types, x_shocks, y_shocks = arrays
    sides = ((surplus, x_types, x_shocks), (surplus.T, y_types, y_shocks))
    return np.concatenate([(np.insert(s / 2, 0, 0, axis=1)[t] + e).ravel() for s, t, e in sides])

"""What runs on the device, what crosses to the host, and what compiles."""

import functools
import logging
import os
import subprocess
import sys

import jax
import numpy as np
import pandas as pd
import pytest

import tumatch_jax as tm
from tumatch_jax.finite import drawing
from tumatch_jax.finite.engine import kernels


def paper_market(seed, people=40_000):
    rng = np.random.default_rng(seed)
    n, m = (rng.multinomial(people, np.ones(20) / 20) for _ in "xy")
    return tm.Market.simulate(rng.normal(0, 5, (20, 20)), n, m, tm.Probit(0.1), seed)


def test_only_the_undecided_cross_to_the_host(monkeypatch):
    market = paper_market(0)
    chunks = [chunk.shocks for side in market._people for chunk in side.chunks]
    crossed, get = [], jax.device_get

    def counting(arrays):
        crossed.extend(jax.tree.leaves(arrays))
        return get(arrays)

    # The host holds no copy, and here it cannot even read the shocks but through a kernel.
    class Sealed:
        def __init__(self, array):
            self.shape, self.array = array.shape, array

    jax.tree_util.register_pytree_node(Sealed, lambda s: ((s.array,), None), lambda _, a: a[0])
    for side in market._people:
        side.chunks[:] = [chunk._replace(shocks=Sealed(chunk.shocks)) for chunk in side.chunks]
    monkeypatch.setattr(jax, "device_get", counting)
    with jax.transfer_guard_device_to_host("disallow"):
        eq = tm.solve(market)
    assert eq.gap <= 1e-9
    # No (individual x option) block crosses. The sum includes the result's own u, v and choices.
    assert max(array.size for array in crossed) <= len(chunks[0])
    assert sum(array.nbytes for array in crossed) < 0.5 * sum(chunk.nbytes for chunk in chunks)


def test_other_counts_per_type_compile_nothing(caplog):
    with caplog.at_level(logging.WARNING), jax.log_compiles():
        jax.jit(lambda x: x + 1)(0)
        assert "Compiling" in caplog.text  # the probe works
        tm.solve(paper_market(1))
        caplog.clear()
        tm.solve(paper_market(2))
    assert "Compiling" not in caplog.text


def test_kernels_lower_for_cuda():
    chunk = paper_market(0, 100)._people[0].chunks[0]
    rows = np.zeros(len(chunk.types), np.int32)
    calls = [
        (kernels.price, chunk, np.zeros((20, 21)), 0.1, rows, 5),
        (kernels.override, rows, rows),
        (kernels.take_rows, (chunk.types,), rows),
        (kernels.take_shocks, chunk.shocks, rows, rows),
    ]
    key, labels = np.zeros(2, np.uint32), pd.RangeIndex(4)
    with jax.enable_x64():
        for shocks in (tm.Logit(), tm.NestedLogit([0, 0, 1, 1], 0.5), tm.Probit(cov=np.eye(5))):
            sampler = shocks._sampler(labels, labels)
            plain = functools.partial(drawing._plain, sampler.transform, sampler.dimension)
            calls.append((plain, sampler.parameters, key, rows, rows))
            seeds, points = (
                np.zeros((*lead, sampler.dimension), np.uint32) for lead in ((4, 4, 2), rows.shape)
            )
            calls.append(
                (
                    functools.partial(drawing._sobol, sampler.transform, True),
                    sampler.parameters,
                    seeds,
                    rows,
                    rows,
                    points,
                )
            )
        for function, *arguments in calls:
            leaves, tree = jax.tree.flatten(arguments)
            flat = jax.jit(
                lambda *a, f=function, t=tree: jax.tree.leaves(f(*jax.tree.unflatten(t, a)))
            )
            exported = jax.export.export(flat, platforms=["cuda"])(*leaves)
            assert exported.platforms == ("cuda",) and "callback" not in exported.mlir_module()


SCRIPT = """
import jax
before = dict(jax.config.values)
import tumatch_jax as tm
from tests.finite.test_devices import paper_market

market = paper_market(3, 5000)
given = tm.Market(market.surplus, market.x_types, market.y_types, market.x_shocks, market.y_shocks)
assert jax.config.values == before
for each in (market, given):
    print(len({str(shard.index) for shard in each._people[0].chunks[0].shocks.addressable_shards}))
    print(repr(tm.solve(each).value))
"""


def test_four_devices_split_the_individuals_and_agree_with_one():
    flags = {"XLA_FLAGS": "--xla_force_host_platform_device_count=4", "JAX_PLATFORMS": "cpu"}
    run = subprocess.run(
        [sys.executable, "-c", SCRIPT],
        env=os.environ | flags,
        capture_output=True,
        text=True,
        timeout=300,
    )
    assert run.returncode == 0, run.stderr
    value = tm.solve(paper_market(3, 5000)).value
    assert [float(word) for word in run.stdout.split()] == pytest.approx([4, value] * 2, rel=1e-12)

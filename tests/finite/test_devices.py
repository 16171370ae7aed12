"""What runs on the device, what crosses to the host, and what compiles."""

import contextlib
import logging
import os
import subprocess
import sys
import types

import jax
import numpy as np
import pytest

import tumatch_jax as tm
from tumatch_jax.finite import drawing, threefry
from tumatch_jax.finite import market as market_module
from tumatch_jax.finite.engine import kernels, pricing, stages
from tumatch_jax.finite.engine.program import market_program
from tumatch_jax.finite.people import People
from tumatch_jax.support import memory


def paper_market(seed, people=40_000):
    rng = np.random.default_rng(seed)
    n, m = (rng.multinomial(people, np.ones(20) / 20) for _ in "xy")
    return tm.Market.simulate(rng.normal(0, 5, (20, 20)), n, m, tm.Probit(0.1), seed)


@pytest.mark.parametrize("host_columns", [stages._HOST_COLUMNS, 3000])
def test_only_the_undecided_cross_to_the_host(host_columns, monkeypatch):
    monkeypatch.setattr(stages, "_HOST_COLUMNS", host_columns)
    monkeypatch.setattr(People, "in_host_memory", False)  # as on an accelerator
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


def test_a_cpu_reads_in_place_the_shocks_that_an_accelerator_would_send(monkeypatch):
    with jax.default_device(jax.devices("cpu")[0]):
        people = paper_market(0)._people[0]
    assert people.in_host_memory and not people.on_host
    samples = np.arange(5, 50), np.arange(0, len(people), 7)  # of one chunk, and of all
    read = [pricing.shocks_of(people, rows) for rows in samples]
    monkeypatch.setattr(People, "in_host_memory", False)
    for rows, shocks in zip(samples, read, strict=True):
        np.testing.assert_array_equal(pricing.shocks_of(people, rows), shocks)


@pytest.mark.parametrize("band", [0.02, 3])  # few are undecided, and then most
def test_a_cpus_short_cuts_find_the_same_pool(band, monkeypatch):
    market = tm.Market.simulate(np.zeros((9, 9)), [1000] * 9, [900] * 9, tm.Probit(), 0)
    program = market_program(market._people, market.surplus, True)
    monkeypatch.setattr(pricing, "_SLAB", 400)  # enough slabs for threads
    quick = pricing.screen(program, program.base, band)
    monkeypatch.setattr(People, "in_host_memory", False)
    plain = pricing.screen(program, program.base, band)
    np.testing.assert_equal(vars(quick.pool), vars(plain.pool))
    np.testing.assert_equal((quick.best(), quick.held()), (plain.best(), plain.held()))


def test_other_counts_per_type_compile_nothing(caplog):
    with caplog.at_level(logging.WARNING), jax.log_compiles():
        jax.jit(lambda x: x + 1)(0)
        assert "Compiling" in caplog.text  # the probe works
        tm.solve(paper_market(1))
        caplog.clear()
        tm.solve(paper_market(2))
    assert "Compiling" not in caplog.text


def jitted(*modules):
    """(module, name, function) of every kernel."""
    found = [(module, *item) for module in modules for item in vars(module).items()]
    return [entry for entry in found if isinstance(entry[2], jax.stages.Wrapped)]


def test_every_kernel_lowers_for_cuda(monkeypatch):
    lowered = {}

    def lowering(name, kernel):
        def call(*arguments):
            key = name, str([a for a in arguments if callable(a) or isinstance(a, bool)])
            if key not in lowered:
                lowered[key] = jax.export.export(kernel, platforms=["cuda"])(*arguments)
            return kernel(*arguments)

        return call

    everything = jitted(kernels, drawing)
    for module, name, kernel in everything:
        monkeypatch.setattr(module, name, lowering(name, kernel))
    monkeypatch.setattr(stages, "_HOST_COLUMNS", 3000)
    monkeypatch.setattr(People, "in_host_memory", False)
    tm.solve(paper_market(0))
    for shocks in (tm.Logit(), tm.NestedLogit([0, 0, 1, 1], 0.5), tm.Probit(cov=np.eye(5))):
        tm.Market.simulate(np.zeros((4, 4)), [1] * 4, [1] * 4, shocks, 0, 8, scheme="importance")
    assert {name for name, _ in lowered} == {name for _, name, _ in everything}
    for exported in lowered.values():
        assert exported.platforms == ("cuda",) and "callback" not in exported.mlir_module()


def test_a_small_market_is_solved_without_a_kernel(monkeypatch):
    market = paper_market(0, 450)
    for module, name, _ in jitted(kernels):
        monkeypatch.setattr(module, name, None)
    assert tm.solve(market).gap <= 1e-9


def test_the_written_out_generator_is_jaxs():
    data = np.array([123456789, 4000000000], np.uint32)
    with jax.enable_x64(), jax.threefry_partitionable(True):
        key = jax.random.wrap_key_data(data, impl="threefry2x32")
        np.testing.assert_array_equal(
            threefry.bits(data, (3, 5)), jax.random.bits(key, (3, 5), np.uint32)
        )
        folded = threefry.fold_in((data[:1], data[1:]), np.array([7], np.uint32))
        np.testing.assert_array_equal(
            jax.jit(threefry.uniforms, static_argnums=1)(folded, 99),
            jax.random.uniform(jax.random.fold_in(key, 7), (99,), float, minval=2.0**-53),
        )


def test_drawing_in_batches_changes_nothing(monkeypatch):
    def simulate():
        return tm.Market.simulate(np.zeros((4, 4)), [9] * 4, [9] * 4, tm.Logit([1, 2, 3, 4]))

    whole = simulate()
    monkeypatch.setattr(drawing, "_MOST_NUMBERS", 2000)
    np.testing.assert_array_equal(simulate().x_shocks, whole.x_shocks)


def card(free):
    return types.SimpleNamespace(
        memory_stats=lambda: {"bytes_limit": 60e9, "bytes_in_use": 60e9 - free}
    )


@pytest.mark.parametrize(
    "cards, host, refusal",
    [
        ([60e9], 1e9, "on the host"),
        ([20e9] * 2, 99e9, None),
        ([10e9] * 3, 99e9, "on the accelerator.* 20.0 GB is free"),  # two of the three are used
        ([60e9, 5e9], 99e9, "on the accelerator.* 10.0 GB is free"),  # they get equal shares
    ],
)
def test_the_size_check_counts_the_host_and_the_cards_in_use(cards, host, refusal, monkeypatch):
    monkeypatch.setattr(jax, "local_devices", lambda: [card(free) for free in cards])
    monkeypatch.setattr(memory, "host_bytes", lambda: host)
    with pytest.raises(tm.TooLargeError, match=refusal) if refusal else contextlib.nullcontext():
        market_module._require_memory((1e8, 1e8), (5, 5), "")


@pytest.mark.parametrize("module, name", [(drawing, "_plain"), (kernels, "price")])
def test_running_out_of_device_memory_is_explained(module, name, monkeypatch):
    def exhaust(*_):
        raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory allocating 9 bytes.")

    monkeypatch.setattr(module, name, exhaust)
    with pytest.raises(tm.TooLargeError, match=r"ran out of memory.*fewer individuals"):
        tm.solve(paper_market(0))


SCRIPT = """
import pickle
import jax
import numpy as np
before = dict(jax.config.values)
import tumatch_jax as tm
from tests.finite.test_devices import paper_market
from tumatch_jax.finite import drawing
from tumatch_jax.finite.engine import stages
from tumatch_jax.support import devices

stages._HOST_COLUMNS = 3000  # so that the smoothing is split too

def shards(array):
    return len({str(shard.index) for shard in array.addressable_shards})

market = paper_market(3, 70_000)
given = tm.Market(market.surplus, market.x_types, market.y_types, market.x_shocks, market.y_shocks)
assert jax.config.values == before
for each in (market, pickle.loads(pickle.dumps(given))):
    print(shards(each._people[0].chunks[0].shocks))
    print(repr(tm.solve(each).value))

# Each device draws its own rows, whole or in batches.
drawing.place = lambda array: array if array.ndim == 2 else devices.to_device(array)
for drawing._MOST_NUMBERS in (2**24, 2**15):
    shocks = paper_market(3, 70_000)._people[0].chunks[0].shocks
    assert shards(shocks) == 4
    np.testing.assert_array_equal(shocks, market._people[0].chunks[0].shocks)

assert [len(devices.devices_for(rows)) for rows in (1024, 4096, 8192, 65536)] == [1, 1, 2, 4]
with jax.default_device(jax.devices()[2]):
    assert devices.devices_for(65536) == [jax.devices()[2]]
jax.default_backend = lambda: "gpu"
with jax.default_device(jax.devices()[2]), devices.on_cpu():
    assert devices.devices_for(65536) == [jax.devices("cpu")[0]]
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
    value = tm.solve(paper_market(3, 70_000)).value
    assert [float(word) for word in run.stdout.split()] == pytest.approx([4, value] * 2, rel=1e-12)

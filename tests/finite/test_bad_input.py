"""Each mistake gets an error that names the argument and the place at fault."""

import _thread
import io
import signal
import sys
import threading

import highspy
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import tumatch_jax as tm
from tumatch_jax.finite.engine import columns, master
from tumatch_jax.support import memory

TABLE = pd.DataFrame([[4.0, 1], [2, 5]], ["a", "b"], ["c", "d"])
DATA = tm.Matching(TABLE, [3, 3], [3, 3])
SHOCKS = np.arange(6.0).reshape(2, 3) / 7
NAN = np.nan


def market(**changes):
    given = dict(
        surplus=TABLE, x_types=[0, 1], y_types=["d", "c"], x_shocks=SHOCKS, y_shocks=SHOCKS
    )
    return tm.Market(**given | changes)


def simulate(shocks=None, **changes):
    given = dict(surplus=TABLE, n=[2, 2], m=[2, 2], shocks=shocks or tm.Logit())
    return tm.Market.simulate(**given | changes)


def estimate(**changes):
    return tm.estimate(**dict(data=DATA, basis="1", shocks=tm.Logit()) | changes)


def own_class(draw):
    return type("Mine", (tm.Shocks,), {"draw": staticmethod(draw)})()


MISTAKES = {
    r"couples\['b', 'c'\] is -2": lambda: tm.Matching(TABLE.replace(2, -2), [1, 1], [1, 1]),
    r"couples has shape \(2,\)": lambda: tm.Matching([1, 2]),
    r"couples must be a rectangular": lambda: tm.Matching([["many", 2]]),
    r"y_singles\['d'\] is nan": lambda: tm.Matching(TABLE, [1, 1], [1, NAN]),
    r"x_singles has shape \(3,\)": lambda: tm.Matching(TABLE, [1, 1, 1], [1, 1]),
    r"x_singles lacks labels 'b' and has unknown labels 'B'": lambda: tm.Matching(
        TABLE, {"a": 1, "B": 1}, [1, 1]
    ),
    r"both x_singles and y_singles": lambda: tm.Matching(TABLE, [1, 1]),
    r"repeats the labels 'a'": lambda: tm.Matching(TABLE.set_axis(["a", "a"])),
    r"n\['b'\] is 6; that type has more couples": lambda: tm.Matching.from_margins(
        TABLE, [9, 6], [9, 9]
    ),
    r"households is 0": lambda: DATA.sample(0),
    r"surplus\['a', 'd'\] is inf": lambda: market(surplus=TABLE.replace(1, np.inf)),
    r"x_types\[1\] is -1": lambda: market(x_types=[0, -1]),
    r"y_types\[0\] is 0.5": lambda: market(y_types=[0.5, 1]),
    r"x_shocks has shape \(2, 2\).*staying single": lambda: market(x_shocks=SHOCKS[:, 1:]),
    r"y_shocks\[1, 2\] is nan": lambda: market(y_shocks=SHOCKS * [[1, 1, 1], [1, 1, NAN]]),
    r"x_weights\[0\] is -1": lambda: market(x_weights=[-1, 1]),
    r"nobody in it": lambda: market(x_weights=[0, 0], y_weights=[0, 0]),
    r"same number of people": lambda: market(x_weights=[1, 2], singles=False),
    r"without a partner": lambda: market(surplus=TABLE.replace([4, 1], -np.inf), singles=False),
    r"n\['a'\] is 2.5.*draws=": lambda: simulate(n=[2.5, 2]),
    r"draws is 0": lambda: simulate(draws=0),
    r"seed is -1": lambda: simulate(seed=-1),
    r"scheme='sobol'.*pass draws=": lambda: simulate(scheme="sobol"),
    r"such as tm.Logit\(\)": lambda: simulate(tm.Logit),
    r"scale is -1": lambda: tm.Logit(-1),
    r"scale \(one per own type\) has shape": lambda: simulate(tm.Logit([1, 2, 3])),
    r"rho\[1\] is 1.5": lambda: tm.NestedLogit([0, 1], [0.5, 1.5]),
    r"rho is ambiguous": lambda: simulate(tm.NestedLogit(["z", "a"], [0.5, 0.9])),
    r"nests has shape \(3,\)": lambda: simulate(tm.NestedLogit([0, 0, 1], 0.5)),
    r"names the attribute 'age'": lambda: simulate(tm.AttributeShocks(["age"], 1)),
    r"cov of own type 1 has the eigenvalue -1": lambda: tm.Probit(
        cov=[np.eye(2), [[1, 2], [2, 1]]]
    ),
    r"cov\[0, 1\].*symmetric": lambda: tm.Probit(cov=[[1, 0.5], [0, 1]]),
    r"cov has shape \(2, 2\).*staying single": lambda: simulate(tm.Probit(cov=np.eye(2))),
    r"Mine.draw returned shape \(2,\)": lambda: simulate(own_class(lambda k, x, n: jnp.ones(n))),
    r"Mine drew NaN": lambda: simulate(own_class(lambda k, x, n: jnp.full(n + 1, NAN))),
    r"cannot be traced": lambda: simulate(own_class(lambda k, x, n: np.ones((2, 3))[x])),
    r"method is 'fast'": lambda: tm.solve(market(), "fast"),
    r"market is a DataFrame": lambda: tm.solve(TABLE),
    r"start lacks labels": lambda: tm.solve(market(), start=tm.solve(simulate(surplus=np.eye(2)))),
    r"data is a DataFrame": lambda: estimate(data=TABLE),
    r"no couples": lambda: estimate(data=tm.Matching(0 * TABLE, [1, 1], [1, 1])),
    r"basis has shape \(2, 2\)": lambda: estimate(basis=np.ones((2, 2))),
    r"basis\['a', 'c', 'gap'\] is nan": lambda: estimate(basis={"gap": TABLE * NAN}),
    r"formula 'age_x' failed.*'x', 'y'": lambda: estimate(basis="age_x"),
    r"sampling is 'people'": lambda: estimate(sampling="people"),
    r"sample_size is -5": lambda: estimate(sample_size=-5),
    r"starts at 2": lambda: estimate(shocks=tm.Logit(tm.Free(2, upper=1))),
    r"'a' have no singles": lambda: tm.invert(tm.Matching(TABLE, [0, 1], [1, 1]), tm.Logit()),
    r"GB.*pass draws=": lambda: simulate(n=[1e13, 1]),
    r"GB.*lower draws": lambda: estimate(draws=10**13),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_the_error_names_the_fault(message):
    with pytest.raises(ValueError, match=message) as caught:
        MISTAKES[message]()
    assert isinstance(caught.value, tm.TumatchError)


def test_the_whole_lp_is_refused_when_it_would_not_fit(monkeypatch):
    large = simulate(n=[30_000, 30_000])
    monkeypatch.setattr(memory, "host_bytes", lambda: 1e8)
    with pytest.raises(tm.TooLargeError, match="method='auto'"):
        tm.solve(large, "lp")


@pytest.mark.parametrize("fault", ["infeasible", "suboptimal"])
def test_a_wrong_master_fails_the_certificate(fault, monkeypatch):
    honest = master.Master.solve

    def solve(self):
        prices, moved, slack = honest(self)
        if fault == "infeasible" and moved.any():
            moved[moved.argmax()] = 0
        return prices, moved * (fault == "infeasible"), slack

    monkeypatch.setattr(master.Master, "solve", solve)
    with pytest.raises(tm.SolveError, match="certificate"):
        tm.solve(simulate(n=[20, 20], m=[20, 20]), "rroa")


def test_progress_shows_only_when_asked_or_watched(monkeypatch):
    monkeypatch.setattr(sys, "stderr", io.StringIO())
    tm.solve(market())
    assert not sys.stderr.getvalue()
    tm.solve(market(), progress=True)
    assert "solving" in sys.stderr.getvalue()


def test_ctrl_c_leaves_a_large_lp_that_is_stuck_in_highs(monkeypatch):
    expected = tm.solve(market(), "lp").value
    release, finished = threading.Event(), threading.Event()

    def stuck(_):
        _thread.interrupt_main()
        release.wait(60)
        finished.set()

    def out_of_memory(_):
        raise MemoryError

    monkeypatch.setattr(master, "_LARGE", 0)
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)  # background jobs ignore it
    try:
        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
            patch.setattr(highspy.Highs, "run", stuck)
            tm.solve(market(), "lp")
        assert tm.solve(market(), "lp").value == pytest.approx(expected)
        assert not finished.is_set()
    finally:
        release.set()
        signal.signal(signal.SIGINT, handler)
    monkeypatch.setattr(highspy.Highs, "run", out_of_memory)
    with pytest.raises(MemoryError):
        tm.solve(market(), "lp")


def test_an_interrupt_passes_through_and_the_market_stays_usable(monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    given = market()
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(columns, "screen", interrupt)
        tm.solve(given)
    assert tm.solve(given).value == pytest.approx(tm.solve(market(), "lp").value)

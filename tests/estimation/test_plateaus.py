"""Where a search at random points paused on its way, more points get to judge that place too."""

from types import SimpleNamespace

import numpy as np
import pytest
from numpy.polynomial import Polynomial
from scipy import stats

import tumatch_jax as tm
from tumatch_jax.estimation import fading, fitting, likelihood
from tumatch_jax.estimation.fading import Reading
from tumatch_jax.estimation.fitting import Noisiness, model_of
from tumatch_jax.estimation.model import Estimate
from tumatch_jax.estimation.search import Objective, climb

from .test_noise import FORMULA, SCALES, population, shocks


class Curve(Objective):
    """One household's log-likelihood: a parabola in a coefficient, plus a curve in a scale."""

    def __init__(self, slope, is_noisy):
        bounds = {"lower": np.array([-np.inf, 0]), "upper": np.full(2, np.inf)}
        model = SimpleNamespace(size=1, count=2, sample_size=1, **bounds)
        model.longest_step = lambda theta: np.array([0.25])
        model.parameters, model.log_likelihood, model.holding = [], self.value, lambda *_: model
        super().__init__(model)
        self.slope, self.is_noisy = slope, is_noisy

    def at(self, theta, near):
        return SimpleNamespace(theta=theta, is_noisy=self.is_noisy)

    def value(self, point):
        return self.slope.integ()(point.theta[1]) - point.theta[0] ** 2 / 2

    def score(self, point, count):
        return np.array([-point.theta[0], self.slope(point.theta[1])])[:count]

    def information(self, point, count):
        return np.diag([1.0, 9.0])[:count, :count]


@pytest.mark.parametrize("is_noisy", [False, True])
@pytest.mark.parametrize("has_shelf", [False, True])
def test_a_climb_reports_where_it_paused(has_shelf, is_noisy):
    s = Polynomial([0, 1])
    curve = Curve((4 - s) * ((s - 1) ** 2 + 0.01 if has_shelf else 5), is_noisy)
    top = climb(curve, curve.at(np.zeros(2), None))
    assert top.point.theta[1] == pytest.approx(4, abs=1e-3)
    if has_shelf and is_noisy:
        assert top.shelf[1] == pytest.approx(1, abs=0.5)
    else:
        assert top.shelf is None


@pytest.fixture
def noise_grows_with_the_scale(monkeypatch):
    monkeypatch.setattr(fading, "likelihood_toll", lambda model, point: 0.0)
    monkeypatch.setattr(fading, "likelihood_noise", lambda model, point: point.theta[1:])


def test_a_promise_that_is_not_kept_does_not_decide(noise_grows_with_the_scale):
    curve = Curve(-20 * Polynomial.fromroots([1, 2.6, 4]), True)  # the peak at 1 is higher by 9
    start, rival = curve.at(np.array([0, 1.0]), None), np.array([0, 3.6])
    promised = curve.value(curve.at(rival, None)) + curve.slope(3.6) ** 2 / 18
    assert promised > curve.value(start)
    curve.model.longest_step = lambda theta: np.array([2.0])
    top, (second,) = likelihood._among_rivals(curve, start, rival)
    assert (top.point.theta[1], second.theta[1]) == pytest.approx((1, 4), abs=1e-3)


@pytest.mark.parametrize(("rival", "kept"), [(None, "shelf"), (6.0, "shelf"), (5.3, "rival")])
def test_the_likelier_of_a_shelf_and_a_rival_is_kept(rival, kept, monkeypatch):
    monkeypatch.setattr(fading, "likelihood_toll", lambda model, point: 0.0)
    # The noise of the rival at 5.3 could put it first; the others' could not.
    noise = lambda model, point: np.array([20.0 * (point.theta[1] == 5.3)])  # noqa: E731
    monkeypatch.setattr(fading, "likelihood_noise", noise)
    monkeypatch.setattr(likelihood, "promise", lambda objective, point: 0.0)
    s = Polynomial([0, 1])
    curve = Curve((4 - s) * ((s - 1) ** 2 + 0.01), True)
    start = curve.at(np.zeros(2), None)
    top, others = likelihood._among_rivals(curve, start, rival and np.array([0, rival]))
    found = Estimate(top.point, 0.0, 0.0, [], np.eye(2), np.zeros((0, 2)), np.zeros(2), 0)
    second = likelihood._with_rival(curve.model, found, others).rival
    assert second[1] == {"shelf": top.shelf[1], "rival": rival}[kept]


@pytest.mark.parametrize(("end", "rival"), [(0.0, 4.0), (5.0, 1.0)])
def test_on_a_level_likelihood_the_rival_is_the_farthest_from_the_end(
    end, rival, noise_grows_with_the_scale
):
    curve = Curve(Polynomial([0.0]), True)
    here, *others = (curve.at(np.array([0, scale]), None) for scale in (end, 1.0, 4.0))
    found = Estimate(here, 0.0, 0.0, [], np.eye(2), np.zeros((0, 2)), np.zeros(2), 0)
    found = likelihood._with_rival(curve.model, found, [Reading.of(curve.model, p) for p in others])
    chance = stats.norm.sf(fading._MARGIN / 4)
    assert found.rival[1] == rival
    assert found.errors[0] == pytest.approx([0, (rival - end) * chance**0.5], abs=2e-3)


def test_the_doubt_is_the_move_by_the_root_of_its_chance():
    here = Reading(np.zeros(1), 0.0, 0.0, np.zeros(1))
    for lower, chance in ((1.0, 0.136), (9.0, 0)):  # the normal's tail beyond 1.1, and 9.1
        there = Reading(np.array([2.0]), -lower, 0.0, np.ones(1))
        assert here.doubt(there) == pytest.approx(2 * chance**0.5)


@pytest.mark.slow
def test_more_points_climb_from_the_better_place_and_keep_the_other(monkeypatch):
    family = shocks([tm.Free(SCALES[0]), *SCALES[1:]])
    fit = tm.large.estimate(population(1e6), FORMULA, family, "likelihood", points=4096)
    model, best = model_of(fit)
    poor = model.at(np.append(best.theta[:-1], 3 * best.theta[-1]), best.states)
    starts, summit = [], likelihood.summit
    monkeypatch.setattr(likelihood, "summit", lambda o, p: starts.append(p.theta) or summit(o, p))
    for start, rival in ((poor, best), (best, poor)):
        found = likelihood.maximise_likelihood(model, start, rival.theta)
        assert starts[-1][-1] == best.theta[-1] and found.rival[-1] == poor.theta[-1]
        assert abs(found.point.theta[-1] - best.theta[-1]) < 0.1 * fit.shock_std_errors[0]


@pytest.mark.slow
def test_a_rival_counts_in_the_errors_and_is_carried_to_more_points(monkeypatch):
    rivals, move = [], 0.5

    def beside_a_twin(objective, start, rival):
        """A place that is as high, and whose noise makes it as likely to win as to lose."""
        rivals.append(rival)
        top = likelihood.summit(objective, start)
        here = Reading.of(objective.model, top.point)
        away = move * (np.arange(len(here.theta)) == objective.model.size)
        return top, [here._replace(theta=here.theta + away, noise=here.noise + 1e6)]

    monkeypatch.setattr(likelihood, "_among_rivals", beside_a_twin)
    monkeypatch.setattr(fitting, "Noisiness", lambda *_: Noisiness(len(rivals) < 2, 0.0, 0.0))
    family = shocks([tm.Free(SCALES[0]), *SCALES[1:]])
    fit = tm.large.estimate(population(1e6), FORMULA, family, "likelihood")
    assert rivals[0] is None
    assert rivals[1][-1] - move == pytest.approx(fit.shock_params[0], abs=move / 5)
    assert fit.simulation_covariance[-1, -1] >= move**2 / 2


@pytest.mark.slow
def test_a_rivals_move_is_from_where_the_last_step_leaves_the_fit(monkeypatch):
    family = shocks([tm.Free(SCALES[0]), *SCALES[1:]])
    fit = tm.large.estimate(population(1e6), FORMULA, family, "likelihood", points=4096)
    model, best = model_of(fit)
    here, scale = Reading.of(model, best), np.eye(model.count)[-1]
    twin = here._replace(theta=best.theta + 0.5 * scale, noise=here.noise + 1e6)
    end = model.at(best.theta - 0.02 * scale, best.states)
    monkeypatch.setattr(likelihood, "_among_rivals", lambda o, p, _: (climb(o, p), [twin]))
    monkeypatch.setattr(likelihood, "_onto_bounds", lambda _, top: top._replace(point=end))
    found = likelihood.maximise_likelihood(model, best)
    assert found.errors[-1, -1] == pytest.approx(0.52 * 0.5**0.5)  # it wins half of the time

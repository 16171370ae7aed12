import dataclasses
import io
import sys

import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.figure import Figure

import tumatch_jax as tm
from tumatch_jax.results.fit import ChiSquaredTest

from ..fixtures import FOLDER, made_up_fit, matching


@pytest.fixture
def ax():
    return Figure().subplots()


@pytest.fixture(scope="module")
def equilibrium():
    return tm.load(FOLDER / "equilibrium_v1.tumatch")


def cells(ax):
    return ax.images[0].get_array().filled(np.nan)


def test_heat_maps_show_x_down_and_y_across_and_blank_what_has_no_value(ax, equilibrium):
    assert tm.plots.matching(matching(), ax) is ax
    np.testing.assert_array_equal(cells(ax)[0], [400, 100, np.nan])
    assert (ax.get_ylabel(), ax.get_xlabel()) == ("x type (educ)", "y type (educ)")
    other = tm.plots.surplus(equilibrium, Figure().subplots())
    np.testing.assert_array_equal(cells(other)[0], [1, np.nan, 0])


def test_residuals_are_scaled_to_the_sample(ax):
    tm.plots.residuals(made_up_fit(), ax)  # a quarter of the households; 20 observed, none fitted
    assert cells(ax)[2, 0] == pytest.approx(2 * np.sqrt(5))
    assert ax.images[0].norm(0) == 0.5


def test_many_types_get_few_ticks_that_name_the_right_rows(ax):
    data = tm.Matching(np.ones((60, 2)), {f"t{k}": 1 for k in range(60)}, [1, 1])
    tm.plots.matching(data, ax)
    assert [label.get_text() for label in ax.get_yticklabels()] == [
        f"t{k}" for k in ax.get_yticks()
    ]
    assert 10 <= len(ax.get_yticks()) <= 20


def test_coefficients_of_several_fits_share_rows_by_name(ax):
    fits = {"_a": made_up_fit("pqr"), "b": made_up_fit("qsp")}
    tm.plots.coefficients(fits, ax, level=0.9)
    names = [label.get_text() for label in ax.get_yticklabels()]
    for fit, drawn in zip(fits.values(), ax.containers, strict=True):
        bars = np.array(drawn.lines[2][0].get_segments())[:3]
        np.testing.assert_allclose(bars[..., 0], fit.conf_int(0.9))
        assert tuple(names[round(row)] for row in bars[:, 0, 1]) == fit.names
    assert [text.get_text() for text in ax.get_legend().get_texts()] == list(fits)


def test_convergence_follows_the_history(ax, equilibrium):
    history = [
        {"phase": "smooth", "temperature": 1.0, "options": 900, "seconds": 0.1},
        {"phase": "master", "options": 50, "added": 7, "slack": True, "seconds": 0.2},
        {"phase": "master", "options": 57, "added": 0, "slack": False, "seconds": 0.3},
    ]
    tm.plots.convergence(dataclasses.replace(equilibrium, history=history), ax)
    assert [list(line.get_ydata()) for line in ax.lines] == [[900], [50, 57], [7, 0], [50]]
    with pytest.raises(tm.InputError, match="closed form"):
        tm.plots.convergence(made_up_fit(history=[{"phase": "moments", "steps": 4}]), ax)


def test_the_logit_check_plots_simulated_against_expected(ax):
    fit = made_up_fit()
    test = ChiSquaredTest.of(50, 2)
    tm.plots.logit_check(tm.logit.LogitCheck(fit.data, fit.fitted, np.ones((3, 3)), test, 0.01), ax)
    assert ax.collections[0].get_offsets()[2].tolist() == [20, 0]
    assert "failed" in ax.get_title()


def test_awkward_labels_and_empty_markets_render_on_a_new_figure():
    plt.switch_backend("agg")
    for data in (matching([r"$\nonsense{$", "a", "b"]), tm.Matching([[0.0]], [1], [1])):
        figure, picture = tm.plots.matching(data).figure, io.BytesIO()
        figure.savefig(picture, format="png", dpi=30)
        plt.close(figure)
        assert picture.getvalue().startswith(b"\x89PNG")


@pytest.mark.parametrize("name", tm.plots.__all__)
def test_a_wrong_argument_is_refused(name, ax):
    with pytest.raises(tm.InputError):
        getattr(tm.plots, name)(np.ones((2, 2)), ax)


def test_without_matplotlib_the_error_names_the_extra(monkeypatch):
    for module in [name for name in sys.modules if name.startswith("matplotlib")]:
        monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(tm.MissingExtraError, match="`plots` extra"):
        tm.plots.matching(matching())

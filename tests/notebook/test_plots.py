"""The figures show all their data, and the same method looks the same everywhere."""

import matplotlib.pyplot as plt
import numpy as np
import pytest

from gpo_helpers.notebook import plots

RANKS = [5, 10, 15, 20]


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def marked(ax, marker):
    return [x for line in ax.lines if line.get_marker() == marker for x in line.get_xdata()]


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_no_value_is_dropped_from_a_logarithmic_axis():
    curves = {"paper-v": [1e-3, 1e80, np.inf, np.nan], "paper": [1e-3, 0, 1e-5, 1e-6]}
    (ax,) = plots.against_rank(RANKS, curves, ceiling=100).axes
    assert marked(ax, "^") == [10, 15, 20]
    assert marked(ax, "v") == [10]
    assert legend(ax) == ["GP-OpInf-V", "GP-OpInf", "blows up (above 100)", "exactly 0"]
    assert 1e-8 < ax.get_ylim()[0] < 1e-6 < 1e-3 < ax.get_ylim()[1] < 1e-1


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("value", [np.inf, 0.0])
def test_a_curve_with_nothing_on_the_scale_is_still_in_view(value):
    figure = plots.against_rank(RANKS, {"paper": [value] * 4})
    figure.canvas.draw()
    (ax,) = figure.axes
    assert marked(ax, "^" if value else "v") == RANKS
    assert ax.get_xlim()[0] < 5 < 20 < ax.get_xlim()[1]


def test_a_method_keeps_its_colour_and_no_two_share_one():
    (ax,) = plots.against_rank(RANKS, dict.fromkeys(plots.METHODS, RANKS)).axes
    colours = {line.get_label(): line.get_color() for line in ax.lines}
    assert len(set(colours.values())) == len(plots.METHODS)
    labels = ["r = 5", "SP-G, μ = 1", "SP-G, μ = 2"]
    _, first, second = plots.history(RANKS, dict.fromkeys(labels, RANKS), "error").axes[0].lines
    assert first.get_color() == second.get_color() == colours["SP-G"]
    assert first.get_linestyle() != second.get_linestyle()


def test_a_history_marks_the_end_of_training_and_the_blow_up():
    curves = {"r = 5": [1, 2, np.inf, np.inf]}
    (ax,) = plots.history([0, 1, 2, 3], curves, "error", log=True, training_end=1).axes
    assert marked(ax, "^") == [2]
    assert legend(ax) == ["r = 5", "end of training", "blows up"]


def test_round_off_in_a_constant_energy_is_not_magnified():
    (ax,) = plots.history([0, 1], {"full model": [-1.13, -1.13 + 1e-13]}, "energy").axes
    assert np.ptp(ax.get_ylim()) > 1e-3


def test_profiles_name_the_time_that_they_show():
    states = np.arange(6.0).reshape(2, 3)
    (ax,) = plots.profiles([0, 1], [0, 0.5, 1], states, -states, [0.6]).axes
    assert legend(ax)[0] == "$t$ = 0.5"
    assert [list(line.get_ydata()) for line in ax.lines[:2]] == [[1, 4], [-1, -4]]


def test_pictures_have_x_across():
    x, t = np.linspace(0, 1, 5), np.arange(3.0)
    (image,) = plots.space_time(x, t, np.outer(x, np.ones(3))).axes[0].images
    assert np.array_equal(image.get_array()[0], x)
    first, second = plots.fields(t, {"u": np.outer(np.tile(x, 5), t)}, [1, 2]).axes[:2]
    assert np.array_equal(first.images[0].get_array()[0], x)
    assert first.images[0].get_clim() == second.images[0].get_clim() == (0, 2)


def test_mismatched_shapes_are_named():
    with pytest.raises(ValueError, match=r"curves\['SP-G'\].*4 values"):
        plots.against_rank(RANKS, {"SP-G": [1, 2]})
    with pytest.raises(ValueError, match="one field"):
        plots.space_time(RANKS, RANKS, np.ones((8, 4)))

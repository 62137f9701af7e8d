"""The figures of the notebooks, in one style. Each function returns its figure.

Curves come as a dictionary from label to values. A label that names a method has that method's
colour everywhere, also with a qualifier after a comma, as in "SP-G, μ = 1.4". Other labels, such
as "r = 10", are shaded in order. Pass `ax=` to draw into one of several `panels`.
"""

from collections.abc import Iterable, Mapping, Sequence
from itertools import cycle
from math import ceil, isqrt
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from matplotlib.transforms import ScaledTranslation
from numpy.typing import ArrayLike

from gpo_helpers.base.checks import Array
from gpo_helpers.notebook.solids import deformed

__all__ = [
    "against_rank",
    "deformed",
    "fields",
    "history",
    "panels",
    "profiles",
    "space_time",
    "style",
]

# Okabe and Ito's colours, with a grey and a wine red. Markers repeat the distinction in print.
METHODS = {
    "full model": ("#000000", ""),
    "projection": ("#808080", "."),
    "optimization": ("#56B4E9", "d"),
    "SP-G": ("#009E73", "s"),
    "GP-OpInf": ("#0072B2", "o"),
    "GP-OpInf-V": ("#D55E00", "x"),
    "GP-OpInf-P": ("#E69F00", "+"),
    "matched": ("#CC79A7", "D"),
    "refined": ("#882255", "*"),
}
PAPER_NAMES = {"paper": "GP-OpInf", "paper-v": "GP-OpInf-V", "paper-p": "GP-OpInf-P"}
DASHES = ("-", "--", ":", "-.")
PANEL = (4.0, 3.6)  # inches; three abreast stay legible at a notebook's width
PIXELS = 1000  # no panel is wider, so a picture needs no more samples along an axis
FLAT = 1e-3  # a curve that varies by less than this, relatively, is drawn as the constant it is


def style(method: str) -> dict[str, Any]:
    """Matplotlib keywords for the colour and marker of a method, to draw a figure of your own."""
    colour, marker = METHODS[PAPER_NAMES.get(method, method)]
    return {"color": colour, "marker": marker, "markersize": 4.5, "markerfacecolor": "none"}


def panels(count: int = 1, columns: int | None = None) -> tuple[Figure, list[Axes]]:
    """A figure with `count` empty panels, listed row by row. Four make a square."""
    columns = columns or (2 if count == 4 else min(count, 3))
    rows = ceil(count / columns)
    size = (PANEL[0] * columns, PANEL[1] * rows) if count > 1 else (6.0, 4.0)
    figure = plt.figure(figsize=size, layout="constrained")
    axes = [figure.add_subplot(rows, columns, i + 1) for i in range(count)]
    for ax in axes:
        ax.spines[["top", "right"]].set_visible(False)
        ax.grid(color="0.92")
    return figure, axes


def against_rank(
    ranks: ArrayLike,
    curves: Mapping[str, ArrayLike],
    ylabel: str = "squared error",
    *,
    xlabel: str = "rank $r$",
    ceiling: float = np.inf,
    title: str = "",
    ax: Axes | None = None,
) -> Figure:
    """Values against rank, on a logarithmic axis that drops none of them.

    Infinite values (models that blow up) and those above `ceiling` are marked along the top edge,
    and exact zeros along the bottom.
    """
    ax, ranks = _panel(ax, xlabel, ylabel, title), np.asarray(ranks)
    ax.set_yscale("log")
    too_large = "blows up" if np.isinf(ceiling) else f"blows up (above {ceiling:g})"
    edges: dict[str, list[tuple[Array, Any]]] = {too_large: [], "exactly 0": []}
    for (label, values), line in zip(curves.items(), _lines(curves), strict=True):
        y = _curve(label, values, ranks)
        high, zero = ~(y < ceiling), y == 0
        ax.plot(ranks, np.where(high | zero, np.nan, y), **line)
        for meaning, off in (too_large, high), ("exactly 0", zero):
            if off.any():
                edges[meaning].append((ranks[off], line["color"]))
    _mark(ax, edges[too_large], too_large, top=True)
    _mark(ax, edges["exactly 0"], "exactly 0", top=False)
    ax.xaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10], integer=ranks.dtype.kind == "i"))
    return _finish(ax)


def history(
    t: ArrayLike,
    curves: Mapping[str, ArrayLike],
    ylabel: str,
    *,
    log: bool = False,
    training_end: float | None = None,
    title: str = "",
    ax: Axes | None = None,
) -> Figure:
    """Errors or energies against time. A curve that turns infinite is marked where it does."""
    ax, t = _panel(ax, "time $t$", ylabel, title), np.asarray(t)
    blown = []
    for (label, values), line in zip(curves.items(), _lines(curves), strict=True):
        y = _curve(label, values, t)
        line["marker"] = ""
        if label == "full model":  # broad and beneath, so that curves which agree stay visible
            line |= {"linewidth": 2.6, "zorder": 1.9}
        ax.plot(t, y, **line)
        if not np.isfinite(y).all():
            blown.append((t[~np.isfinite(y)][:1], line["color"]))
    low, high = ax.dataLim.intervaly
    if log:
        ax.set_yscale("log", nonpositive="mask")
    else:
        ax.ticklabel_format(axis="y", useOffset=False)
        if 0 <= high - low < (margin := FLAT * abs(high)):
            ax.set_ylim(low - margin, high + margin)
    if training_end is not None:
        ax.axvline(training_end, color="0.4", linestyle="--", linewidth=1, label="end of training")
    _mark(ax, blown, "blows up", top=True)
    return _finish(ax)


def profiles(
    x: ArrayLike,
    t: ArrayLike,
    full: Array,
    reduced: Array,
    times: Sequence[float],
    ylabel: str = "$u$",
    *,
    title: str = "",
    ax: Axes | None = None,
) -> Figure:
    """The full solution (pale) under the reduced one (dashed), both (n, k), at a few times."""
    ax = _panel(ax, "$x$", ylabel, title)
    for (j, label), colour in zip(_instants(t, times), _shades(len(times)), strict=True):
        ax.plot(x, full[:, j], color=colour, linewidth=3.5, alpha=0.35)
        ax.plot(x, reduced[:, j], color=colour, linewidth=1.1, linestyle="--")
        ax.plot([], [], color=colour, label=label)
    ax.plot([], [], color="0.3", linewidth=3.5, alpha=0.35, label="full")
    ax.plot([], [], color="0.3", linewidth=1.1, linestyle="--", label="reduced")
    return _finish(ax)


def space_time(
    x: ArrayLike,
    t: ArrayLike,
    states: Array,
    label: str = "$u$",
    *,
    title: str = "",
    ax: Axes | None = None,
) -> Figure:
    """A field (n, k) on an even grid and at even times, as a picture over x and t."""
    ax, x, t = _panel(ax, "$x$", "time $t$", title), np.asarray(x), np.asarray(t)
    if states.shape != (x.size, t.size):
        raise ValueError(
            f"states has shape {states.shape}, but x and t ask for {(x.size, t.size)}. "
            "Give one field, such as states[:len(x)]."
        )
    shown = states[:: ceil(x.size / PIXELS), :: ceil(t.size / PIXELS)]
    box = (x[0], x[-1], t[0], t[-1])
    image = ax.imshow(shown.T, origin="lower", aspect="auto", extent=box, **_colours(shown))
    ax.grid(False)
    ax.figure.colorbar(image, ax=ax, label=label)
    return _finish(ax)


def fields(
    t: ArrayLike,
    rows: Mapping[str, Array],
    times: Sequence[float],
    *,
    extent: tuple[float, float, float, float] = (-0.5, 0.5, -0.5, 0.5),
) -> Figure:
    """Fields (n², k) on a square grid, x running fastest: a row for each, a column for each time.

    The pictures in a row share one colour scale.
    """
    instants = _instants(t, times)
    size = (1.7 * len(instants) + 1.6, 1.6 * len(rows) + 0.7)
    figure = plt.figure(figsize=size, layout="constrained")
    grid = figure.subplots(len(rows), len(instants), sharex=True, sharey=True, squeeze=False)
    for axes, (label, states) in zip(grid, rows.items(), strict=True):
        shown, n = states[:, [j for j, _ in instants]], isqrt(len(states))
        for ax, field in zip(axes, shown.T, strict=True):
            image = ax.imshow(field.reshape(n, n), origin="lower", extent=extent, **_colours(shown))
            ax.locator_params(nbins=3)
        axes[0].set_ylabel("$y$")
        figure.colorbar(image, ax=axes, label=label, aspect=12, pad=0.02, shrink=0.9)
    for top, bottom, (_, label) in zip(grid[0], grid[-1], instants, strict=True):
        top.set_title(label, fontsize="medium")
        bottom.set_xlabel("$x$")
    return figure


def _panel(ax: Axes | None, xlabel: str, ylabel: str, title: str) -> Axes:
    ax = ax or panels()[1][0]
    ax.set(xlabel=xlabel, ylabel=ylabel)
    ax.set_title(title)
    return ax


def _finish(ax: Axes) -> Figure:
    """Put the legend under the panel, where it can hide no data."""
    labels = ax.get_legend_handles_labels()[1]
    if len(labels) > 1:
        below = ax.transAxes + ScaledTranslation(0, -0.45, ax.figure.dpi_scale_trans)
        ax.legend(
            loc="upper center",
            bbox_to_anchor=(0.5, 0),
            bbox_transform=below,
            ncols=3 if max(map(len, labels)) <= 12 else 2,
            fontsize="small",
            frameon=False,
            columnspacing=1,
            labelspacing=0.25,
        )
    assert isinstance(ax.figure, Figure)
    return ax.figure


def _curve(label: str, values: ArrayLike, x: Array) -> Array:
    y = np.asarray(values, dtype=float)
    if y.shape != x.shape:
        raise ValueError(f"curves[{label!r}] has shape {y.shape}, but needs {x.size} values.")
    return y


def _lines(labels: Iterable[str]) -> list[dict[str, Any]]:
    """Keywords for each curve: the colour follows the method, and the dashes the qualifier."""
    parts = [label.partition(", ") for label in labels]
    parts = [(PAPER_NAMES.get(name, name), comma, rest) for name, comma, rest in parts]
    others = list(dict.fromkeys(name for name, _, _ in parts if name not in METHODS))
    looks = {name: style(name) for name in METHODS}
    for name, colour, marker in zip(others, _shades(len(others)), cycle("osDdp")):
        looks[name] = style("projection") | {"color": colour, "marker": marker}
    dashes = dict(zip(dict.fromkeys(rest for _, _, rest in parts), cycle(DASHES)))
    return [
        looks[name] | {"label": name + comma + rest, "linestyle": dashes[rest], "linewidth": 1.3}
        for name, comma, rest in parts
    ]


def _shades(count: int) -> Array:
    """Colours for an ordered family. The palest end of the map would vanish on white."""
    return plt.get_cmap("viridis")(np.linspace(0.1, 0.85, count))


def _colours(values: Array) -> dict[str, Any]:
    """A diverging map about zero for a field with both signs, and a sequential one otherwise."""
    finite = values[np.isfinite(values)]
    low, high = finite.min(initial=0), finite.max(initial=0)
    if min(-low, high) > 0.2 * (top := max(-low, high)):
        return {"cmap": "RdBu_r", "vmin": -top, "vmax": top}
    return {"cmap": "viridis", "vmin": low, "vmax": high}


def _instants(t: ArrayLike, times: Sequence[float]) -> list[tuple[int, str]]:
    """The column nearest to each time, with a label that gives the time actually shown."""
    t = np.asarray(t)
    return [(j, f"$t$ = {t[j]:.4g}") for j in (int(np.abs(t - time).argmin()) for time in times)]


def _mark(ax: Axes, rows: list[tuple[Array, Any]], meaning: str, top: bool) -> None:
    """Triangles for values off the scale, in a free strip along an edge, a row for each curve."""
    if not rows:
        return
    pitch = 0.045  # of the panel's height
    look: dict[str, Any] = {"marker": "^" if top else "v", "linestyle": "", "markersize": 4.5}
    scale = ax.yaxis.get_transform()
    low, high = scale.transform(np.array(ax.get_ylim()))
    strip = (high - low) * pitch * len(rows) / max(1 - pitch * len(rows), 0.5)
    limits = [low, high + strip] if top else [low - strip, high]
    for i, (x, colour) in enumerate(rows):
        height = np.full(len(x), 1 - pitch * (i + 0.5) if top else pitch * (i + 0.5))
        ax.plot(x, height, color=colour, transform=ax.get_xaxis_transform(), **look)
    ax.plot([], [], color="0.3", label=meaning, **look)
    ax.set_ylim(*scale.inverted().transform(np.array(limits)))

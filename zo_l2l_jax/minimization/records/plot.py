"""The picture of a run. Importing this loads matplotlib."""

import math
from collections.abc import Sequence

import numpy as np
from matplotlib import pyplot, ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from zo_l2l_jax.core.errors import InputError
from zo_l2l_jax.minimization.kinds import Choice
from zo_l2l_jax.minimization.records.table import Table

_MOST_VARIABLES, _COLUMNS = 12, 4
_WIDE = 100  # Values that span this factor are shown in logarithms.
_LONGEST_LABEL = 14
_FEASIBLE, _INFEASIBLE, _BEST = "#0072B2", "#999999", "#D55E00"


def plot(table: Table, history: np.ndarray, variables: Sequence[str] | None) -> Figure:
    places = _places(table, variables)
    columns = max(min(len(places), _COLUMNS), 1)
    rows = 1 + math.ceil(len(places) / columns)
    figure = pyplot.figure(
        figsize=(max(2.6 * columns, 6.5), 0.6 + 2.4 * rows), layout="constrained"
    )
    grid = figure.add_gridspec(rows, columns)
    course, numbers = figure.add_subplot(grid[0, :]), np.arange(1, len(table.values) + 1)
    _scale(course, table.values[np.isfinite(table.values)])
    _scatter(course, numbers, table)
    course.step(numbers, history, where="post", color=_BEST, label="Best so far")
    course.set(xlabel="Evaluations", ylabel="Value")
    course.xaxis.set_major_locator(ticker.MaxNLocator(integer=True))
    figure.legend(loc="outside upper center", ncols=5, frameon=False)
    for count, place in enumerate(places):
        axes = figure.add_subplot(grid[1 + count // columns, count % columns], sharey=course)
        _against_variable(axes, table, place)
        axes.set_ylabel("" if count % columns else "Value")
        axes.tick_params(labelleft=not count % columns)
    return figure


def _places(table: Table, variables: Sequence[str] | None) -> list[int]:
    if table.points is None:
        return []
    if variables is None:
        return list(range(min(table.form.dimension, _MOST_VARIABLES)))
    names, variables = table.form.names, [variables] if isinstance(variables, str) else variables
    if unknown := [name for name in variables if name not in names]:
        raise InputError(f"There is no variable {unknown[0]!r}. Give some of {names!r:.200}.")
    return [names.index(name) for name in variables]


def _scale(axes: Axes, values: np.ndarray) -> None:
    if not (sizes := abs(values[values != 0])).size:
        return
    if values.min() > 0 and sizes.max() > _WIDE * sizes.min():
        axes.set_yscale("log")
    elif sizes.max() > _WIDE * (usual := max(abs(values.min()), np.quantile(sizes, 0.1))):
        axes.set_yscale("symlog", linthresh=10 ** math.ceil(math.log10(usual)))


def _scatter(axes: Axes, x: np.ndarray, table: Table) -> None:
    values, has_failed = table.values, np.isnan(table.values)
    is_feasible = ~has_failed if table.violations is None else table.violations <= table.tol
    if (is_infeasible := ~is_feasible & ~has_failed).any():
        style = {"color": _INFEASIBLE, "markersize": 3, "label": "Infeasible"}
        axes.plot(x[is_infeasible], values[is_infeasible], "x", **style)  # type: ignore[arg-type]
    if is_feasible.any():
        label = "Evaluated" if table.violations is None else "Feasible"
        axes.plot(x[is_feasible], values[is_feasible], ".", color=_FEASIBLE, alpha=0.6, label=label)
        best = np.where(is_feasible, values, np.inf).argmin()
        axes.plot(x[best], values[best], "*", color=_BEST, markersize=11, label="Lowest", zorder=3)
    if has_failed.any():  # They have no value, so they go along the top.
        top, heights = axes.get_xaxis_transform(), np.full(has_failed.sum(), 0.97)
        axes.plot(x[has_failed], heights, "|", color="black", transform=top, label="Failed")
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(alpha=0.25)


def _against_variable(axes: Axes, table: Table, place: int) -> None:
    assert table.points is not None
    form = table.form
    _scatter(axes, table.points[:, place], table)
    axes.set_xlabel(form.names[place], parse_math=False)
    if isinstance(variable := form.discrete.get(place), Choice):
        labels = [label[:_LONGEST_LABEL] for label in variable._labels]
        axes.set_xticks(range(len(labels)), labels, rotation=30, ha="right", parse_math=False)
        axes.set_xlim(-0.5, len(labels) - 0.5)
    elif form.row(table.is_log)[place]:
        axes.set_xscale("log")
        axes.xaxis.set_minor_formatter(ticker.NullFormatter())
    else:
        axes.xaxis.set_major_locator(ticker.MaxNLocator(4, integer=variable is not None))
        axes.ticklabel_format(axis="x", scilimits=(-2, 4))

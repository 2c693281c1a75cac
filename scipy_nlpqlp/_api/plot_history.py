"""The convergence plot."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from .._base.arrays import Vector
from .._interface.extras import import_extra

PANELS = {
    "f": "Objective",
    "scv": "Sum of violations",
    "kkt": "KKT measure",
    "alpha": "Step length",
}
FIGURE_INCHES = 8.0, 5.5
# Objectives and step lengths get a logarithmic axis if their magnitudes differ by this factor.
LOGARITHMIC_RANGE = 100.0
# Longer runs are drawn without a dot for each iteration.
MOST_MARKED = 60
MOST_TICKS = 6


def plot_history(result: Any, *, labels: Iterable[str] | None = None, axes: Any = None) -> Any:
    """Plot the objective, the violation, the KKT measure and the step length by iteration.

    Needs Matplotlib, which the extra ``plot`` installs. Nothing is shown or saved.

    Parameters
    ----------
    result : OptimizeResult, or a sequence or dict of them
        Of any solver in this package. The keys of a dict are its labels.
    labels : sequence of str, optional
        One name for each result, for the legend. By default several results are numbered.
    axes : array_like of four Axes, optional
        Where to draw. By default in a new pyplot figure.

    Returns
    -------
    matplotlib.figure.Figure
        Its ``axes`` hold the four panels in the order above, with one line for each result.

    Raises
    ------
    ImportError
        If Matplotlib is missing. The message has the command that installs it.
    TypeError, ValueError
        If a result has no ``history``, or `labels` or `axes` has the wrong length.
    """
    results, names = _read_results(result, labels)
    runs = [_columns(run) for run in results]
    panels = _panels(axes)
    for panel, (key, title) in zip(panels, PANELS.items()):
        for run, name in zip(runs, names):
            marker = "." if run["it"].size <= MOST_MARKED else ""
            panel.plot(run["it"], run[key], marker=marker, label=name)
        panel.set_ylabel(title)
        _choose_scale(panel, key)
        panel.xaxis.get_major_locator().set_params(integer=True, min_n_ticks=1)
        panel.grid(alpha=0.3)
    for panel in panels[2:] if axes is None else panels:
        panel.set_xlabel("Iteration")
    if panels[0].get_legend_handles_labels()[0]:
        panels[0].legend()
    return panels[0].figure


def _read_results(result: Any, labels: Any) -> tuple[list[Any], list[str]]:
    if isinstance(result, Mapping) and all(isinstance(run, Mapping) for run in result.values()):
        results, labels = list(result.values()), list(result) if labels is None else labels
    else:
        is_single = isinstance(result, Mapping) or not np.iterable(result)
        results = [result] if is_single else list(result)
    if not results:
        raise ValueError("result is empty: give one result, or several")
    for run in results:
        if not (isinstance(run, Mapping) and "history" in run):
            raise TypeError(
                f"result must come from a solver of scipy_nlpqlp, but this {type(run).__name__} "
                "has no history. Was it made with method=nlpqlp?"
            )
    if labels is None:
        return results, [f"run {i + 1}" * (len(results) > 1) for i in range(len(results))]
    is_one = isinstance(labels, str) or not np.iterable(labels)
    names = [str(label) for label in ([labels] if is_one else labels)]
    if len(names) != len(results):
        raise ValueError(f"labels has {len(names)} entries, but there are {len(results)} results")
    return results, names


def _columns(result: Mapping[str, Any]) -> dict[str, Vector]:
    """A run that ended at its start has no records, so its answer is shown as iteration 0."""
    history = result["history"] or [
        {"it": 0, "f": result["fun"], "scv": result["maxcv"], "kkt": result["kkt"], "alpha": 0}
    ]
    columns = {key: np.array([entry[key] for entry in history], float) for key in ("it", *PANELS)}
    # A move without a line search has no step length.
    columns["alpha"][columns["alpha"] == 0] = np.nan
    return columns


def _panels(axes: Any) -> Sequence[Any]:
    if axes is None:
        pyplot = import_extra("matplotlib.pyplot", "plot", "plot_history")
        _, axes = pyplot.subplots(2, 2, sharex=True, figsize=FIGURE_INCHES, layout="constrained")
    panels = list(np.ravel(axes))
    if len(panels) != len(PANELS) or not all(hasattr(panel, "plot") for panel in panels):
        raise ValueError("axes must be four Axes, such as those of plt.subplots(2, 2)")
    return panels


def _choose_scale(panel: Any, key: str) -> None:
    """Logarithmic where magnitudes differ, with a linear stretch if zeros or signs need one."""
    values = np.concatenate([line.get_ydata() for line in panel.lines])
    values = values[np.isfinite(values)]
    panel.set_yscale("linear")
    sizes = np.abs(values[values != 0])
    if not sizes.size:
        panel.set_yticks([0])
    elif key in ("f", "alpha") and sizes.max() < LOGARITHMIC_RANGE * sizes.min():
        if key == "alpha":
            panel.update_datalim([(0, 0)], updatex=False)
    elif values.min() > 0:
        panel.set_yscale("log")
    else:
        threshold = 10.0 ** np.floor(np.log10(max(sizes.min(), np.finfo(float).tiny)))
        decades = np.log10(sizes.max()) - np.log10(threshold)
        # The linear stretch is as high as the gap between two ticks, so that 0 has room.
        panel.set_yscale("symlog", linthresh=threshold, linscale=max(decades / MOST_TICKS, 1.0))
        panel.yaxis.get_major_locator().set_params(numticks=MOST_TICKS)

"""Figures of the checks on a fit."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from crabspace.figures import style


def jitter_figure(optima: Mapping[str, pd.DataFrame]) -> Figure:
    """For each model, where each start began and ended, by objective and last year's biomass."""
    titles = [
        f"{name.capitalize()} model: {rows['at_best'].sum()} of {len(rows)} at the best"
        for name, rows in optima.items()
    ]
    figure, panels = style.panel_grid(titles, panel_height=3.8)
    for axes, rows in zip(panels, optima.values(), strict=True):
        began = rows["start_objective"] - (rows["objective"] - rows["above_best"]).min()
        paths = np.array([rows["start_mmb_t"], rows["mmb_t"]]), np.array([began, rows["above_best"]])
        axes.plot(*paths, color="#DDDDDD", linewidth=0.6)
        axes.plot(rows["start_mmb_t"], began, ".", color=style.GREY, label="Start")
        for chosen, marker, colour, label in (
            (rows["at_best"], "o", style.BLUE, "Best optimum"),
            (rows["converged"] & ~rows["at_best"], "s", style.ORANGE, "Another optimum"),
            (~rows["converged"], "x", style.VERMILION, "Not converged"),
        ):
            axes.plot(rows["mmb_t"][chosen], rows["above_best"][chosen], marker, color=colour, alpha=0.8, label=label)
        axes.set_yscale("symlog", linthresh=0.01, linscale=0.5)
        axes.set(xscale="log", xlabel="Mature male biomass in the last year (t)", ylabel="Objective above the best")
        axes.set_ylim(bottom=-0.005)
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=4)
    return figure

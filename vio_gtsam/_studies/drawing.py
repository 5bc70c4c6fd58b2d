"""What the studies' figures share."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from vio_gtsam._report.plotting import BLUE, GREEN, ORANGE

FEJ_COLOURS = {True: BLUE, False: ORANGE}
MODE_COLOURS = {"fixed": BLUE, "prior": ORANGE, "free": GREEN}
# The modes' curves often coincide; each is thinner than the one beneath it.
MODE_WIDTHS = {"fixed": 4.0, "prior": 2.4, "free": 1.0}
_WIDTH_IN, _ROW_HEIGHT_IN = 10.0, 3.1


def panels(
    rows: int, columns: int, sharex: bool = False, sharey: bool = False
) -> tuple[Figure, list[Axes]]:
    """Row by row."""
    figure = Figure((_WIDTH_IN, _ROW_HEIGHT_IN * rows))
    return figure, list(
        figure.subplots(rows, columns, sharex=sharex, sharey=sharey, squeeze=False).ravel()
    )


def heat_maps(matrices: dict[str, np.ndarray], decades: int, label: str) -> Figure:
    """Magnitudes side by side, on one log scale. Smaller ones, and zeros, are white."""
    figure, axes = panels(1, len(matrices))
    largest = max(np.abs(matrix).max() for matrix in matrices.values())
    scale = LogNorm(largest / 10**decades, largest)
    for plot, (title, matrix) in zip(axes, matrices.items(), strict=True):
        shown = np.ma.masked_less(np.abs(matrix), scale.vmin or 0.0)
        image = plot.imshow(shown, "viridis_r", scale, interpolation="nearest")
        plot.set_title(title)
        plot.grid(False)
        plot.spines[:].set_visible(True)
    figure.colorbar(image, ax=axes, label=label, shrink=0.85)
    return figure


def name_blocks(plot: Axes, sizes: dict[str, int]) -> None:
    """Labels the consecutive blocks of a square matrix's rows and columns."""
    ends = np.cumsum(list(sizes.values())) - 0.5
    middles = ends - np.array(list(sizes.values())) / 2
    plot.set_xticks(middles, list(sizes))
    plot.set_yticks(middles, list(sizes), rotation=90, va="center")
    plot.tick_params(length=0)
    for end in ends[:-1]:
        plot.axhline(end, color="black", linewidth=0.5)
        plot.axvline(end, color="black", linewidth=0.5)

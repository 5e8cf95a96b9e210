"""The figure of `jaxspline fit`: points, spline, knots, confidence band and residuals."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxspline.cli import plots
from jaxspline.cli.series import Fitted, Series

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The 97.5% point of the normal distribution.
_BAND = 1.96


def figure_of(fits: Sequence[tuple[Series, Fitted]], x_name: str, title: str) -> "Figure":
    """A pair of panels for each of the first few series."""
    figure, axes = plots.panels(min(len(fits), plots.MOST_CHANNELS), title)
    for ((name, x, y), fit), (above, below) in zip(fits, axes, strict=False):
        spline, knots = fit.spline, np.unique(fit.knots)
        dense = np.union1d(fit.grid, knots)
        dots: dict[str, Any] = {"markersize": 7 if len(x) < 300 else 2, "rasterized": len(x) > 5000}
        above.plot(x, y, ".", color=plots.ORIGINAL, label="data", **dots)
        above.plot(dense, spline(dense), color=plots.FITTED, linewidth=1.2, label="spline")
        above.plot(knots, spline(knots), "o", color=plots.FITTED, fillstyle="none", label="knots")
        below.plot(x, y - spline(x), ".", color=plots.ERROR, **dots)
        # The band is drawn about the residuals' zero too, where a narrow one can still be seen.
        half = _BAND * fit.curve_errors
        band: dict[str, Any] = {"color": plots.FITTED, "alpha": 0.2, "linewidth": 0}
        centres: list = [(above, spline(fit.grid)), (below, 0)] if np.isfinite(half).any() else []
        for panel, centre in centres:
            # It can be huge where x has a gap, and must not set the scale.
            panel.set_ylim(panel.get_ylim())
            panel.fill_between(fit.grid, centre - half, centre + half, label="95% band", **band)
        above.legend(**{**plots.LEGEND, "ncols": 4})
        above.set_ylabel(plots.label(name))
        below.set(xlabel=plots.label(x_name), ylabel="residual")
    return figure

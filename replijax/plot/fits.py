"""Data beside the model that was fitted to them."""

import numpy as np

from replijax._core.errors import InputError
from replijax.plot import palettes, style
from replijax.plot._parts.names import drawable
from replijax.results.optimum import Fit


def fit(result: Fit, *, ax: style.Panels | None = None) -> style.Drawn:
    """Draw the records as dots, and their predictions as lines, in a band that should hold 95%.

    Each record is predicted from the earlier ones. The title has the estimates and their intervals.

    Args:
        result: What `rx.fit` returned. Each series gets a panel, up to the twelfth.
        ax: The Matplotlib axes to draw on, one a panel. By default those of a new figure.

    Returns:
        The axes, or an array of them if there are several series.

    Example:
        >>> import replijax as rx
        >>> population = rx.Replicator(rx.games.PublicGoods(group_size=2))
        >>> found = rx.fit(population, rx.simulate(population.replace(r=1.5), 5), "r")
        >>> rx.plot.fit(found).get_title()
        '$r$ = 1.5 (1.5 to 1.5)'
    """
    if not isinstance(result, Fit):
        raise InputError(f"plot.fit takes the result of rx.fit, not a {type(result).__name__}")
    records = result.records
    colors = palettes.colors(records.strategy.values)
    count = int(records.series.max()) + 1
    shown = min(count, style.MAX_PANELS)
    size = style.with_legend((6.0, 3.8), len(colors)) if count == 1 else (4.4, 3.0)
    panels = style.panels(ax, shown, size, columns=2 if shown == 4 else 3)
    for number, panel in enumerate(panels):
        series = records.isel(record=np.flatnonzero(records.series == number))
        lines = []
        for column, (name, color) in enumerate(colors.items()):
            own = series.isel(strategy=column)
            panel.fill_between(own.time, own.low, own.high, color=color, alpha=0.25, lw=0)
            panel.plot(own.time, own.observed, ".", color=color, ms=3.5)
            lines += panel.plot(own.time, own.predicted, color=color, lw=1, label=drawable(name))
        is_shares = bool(((records.observed >= 0) & (records.observed <= 1)).all())
        panel.set(xlabel="time", ylabel="frequency" if is_shares else "value")
    style.side_legend(panels[-1], lines)
    estimates = [
        f"{style.label(name)} = {value:.4g} ({low:.4g} to {high:.4g})"
        for (name, value), (low, high) in zip(
            result.parameters.items(), result.intervals.values(), strict=True
        )
    ]
    title = "\n".join(", ".join(estimates[at : at + 2]) for at in range(0, len(estimates), 2))
    if count == 1:
        panels[0].set_title(title, size="medium")
        return panels[0]
    panels[0].figure.suptitle(title + (f"\n{shown} of {count} series" if count > shown else ""))
    return panels

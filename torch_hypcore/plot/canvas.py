"""The axes and colours that all plots share."""

from __future__ import annotations

from matplotlib.axes import Axes

ROWS, PICKS, COVER, GUIDES = "#4a5568", "#d9480f", "#1c7ed6", "#868e96"


def prepare(ax: Axes | None, title: str | None, inches: tuple[float, float]) -> Axes:
    """`ax`, or the axes of a new figure, with its title."""
    if title is not None and not isinstance(title, str):
        raise TypeError(f"title={title!r} is a {type(title).__name__}; pass a str")
    if ax is None:
        # Here, so that a caller who brings axes never starts pyplot or its backend.
        from matplotlib import pyplot

        ax = pyplot.subplots(figsize=inches, layout="constrained")[1]
    elif not isinstance(ax, Axes) or ax.name != "rectilinear":
        raise TypeError(f"ax is a {type(ax).__name__}; pass one plain matplotlib Axes")
    if title is not None:
        # A file's name may hold $ or _, which are no mathematics.
        ax.set_title(title, parse_math=False, usetex=False)
    return ax

"""How a report's figures tell groups apart: labels, line styles and the legend."""

import textwrap
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.legend import Legend
from matplotlib.lines import Line2D
from matplotlib.textpath import text_to_path

from dcrm._report.collect import Group

FONT_SIZE = 8  # points
# Okabe and Ito's colours, which stay distinct under colour blindness. Their yellow is too pale.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_METHODS = ("dcrm", "cpinn", "data", "hybrid")
# With 11 markers and 7 colours, a pair of them repeats only after 77 variants.
_MARKERS = "os^DvPX<>*p"
# The width of a legend's sample line and the gaps beside it, in inches.
_HANDLE = 0.7
_MOST_COLUMNS = 4


def group_labels(groups: list[Group]) -> list[str]:
    """Return each group's method and variant, with its model if the models differ."""
    several_models = len({group.model for group in groups}) > 1
    parts = ([g.method, g.model if several_models else "", g.variant] for g in groups)
    return [" ".join(filter(None, part)) for part in parts]


def line_styles(groups: list[Group]) -> list[dict[str, Any]]:
    """Return the arguments of `Line2D` for each group.

    The dashes show the method. While there are enough colours, each group has its own, and a
    method's first group has the same one in every figure. With more groups, the colour and the
    marker together show the variant, as do the dashes if there is only one method.
    """
    methods = list(dict.fromkeys([*_METHODS, *(group.method for group in groups)]))
    if len(groups) <= len(_COLOURS):
        firsts = {g.method: k for k, g in reversed(list(enumerate(groups))) if g.method in _METHODS}
        reserved = {k: _METHODS.index(method) for method, k in firsts.items()}
        spare = (n for n in range(len(_COLOURS)) if n not in reserved.values())
        numbers = [reserved[k] if k in reserved else next(spare) for k in range(len(groups))]
    else:
        variants = list(dict.fromkeys((group.model, group.variant) for group in groups))
        numbers = [variants.index((group.model, group.variant)) for group in groups]

    one_method = len({group.method for group in groups}) == 1
    styles = []
    for group, number in zip(groups, numbers, strict=True):
        pattern = number // len(_COLOURS) if one_method else methods.index(group.method)
        colour = _COLOURS[number % len(_COLOURS)]
        styles.append(
            {
                "color": colour,
                "linestyle": _dashes(pattern),
                "linewidth": 1.1,
                "marker": _MARKERS[number % len(_MARKERS)],
                "markersize": 4,
                "markeredgewidth": 0.7,
                "markerfacecolor": "white" if pattern % 2 else colour,
            }
        )
    return styles


def _dashes(index: int) -> Any:
    """Return a solid, a dashed or a dotted line style, and after those a dash with more dots."""
    return ("-", "--", ":")[index] if index < 3 else (0, (5, 1.5, *(1, 1.5) * (index - 2)))


def _width(text: str) -> float:
    """Return the width of the text's longest line, in inches."""
    font = FontProperties(size=FONT_SIZE)
    measure = text_to_path.get_text_width_height_descent
    return max(measure(line, font, False)[0] for line in text.split("\n")) / 72


def wrap(text: str, inches: float) -> str:
    """Return the text broken into lines no wider than `inches`."""
    letters = max(len(text), 1)
    while (width := _width(wrapped := textwrap.fill(text, letters))) > inches and letters > 1:
        letters = max(1, min(letters - 1, int(max(map(len, wrapped.split("\n"))) * inches / width)))
    return wrapped


def add_legend(figure: Figure, handles: list[Line2D], width: float) -> Legend:
    """Add a legend at the foot of the figure, at most `width` inches wide and as low as can be."""

    def wrapped(columns: int) -> list[str]:
        return [wrap(str(handle.get_label()), width / columns - _HANDLE) for handle in handles]

    def rows(columns: int) -> int:
        lines = [len(label.splitlines()) for label in wrapped(columns)]
        return max(part.sum() for part in np.array_split(lines, columns))

    columns = min(range(1, min(len(handles), _MOST_COLUMNS) + 1), key=rows)
    labels = wrapped(columns)
    legend = figure.legend(
        handles,
        ["label"] * len(handles),
        loc="lower center",
        ncols=columns,
        fontsize=FONT_SIZE,
        handlelength=3.2,
        frameon=False,
    )
    # Set afterwards, since Matplotlib reads `$` as mathematics and drops a label that starts `_`.
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set(text=label, parse_math=False)
    return legend

"""What all plots share: colours, axes, and embedding in the report."""

import base64
import io
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, lru_cache
from typing import Any

import matplotlib.style
import numpy as np
from matplotlib import font_manager
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from torch import Tensor

INK, GREY = "#1f2933", "#9aa5b1"
# Okabe and Ito's colours, which colour-blind readers can tell apart.
BLUE, RED, GREEN, PINK, ORANGE, SKY = PALETTE = (
    "#0072b2",
    "#d55e00",
    "#009e73",
    "#cc79a7",
    "#e69f00",
    "#56b4e9",
)
_DPI = 110
_ONE_AT_A_TIME = threading.Lock()  # Matplotlib's style and fonts are shared by all threads.
_STYLE = {
    "font.size": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": GREY,
    "axes.titlesize": 10,
    "axes.titlelocation": "left",
    "axes.titley": 1.0,
    "axes.formatter.useoffset": False,
    "xtick.color": GREY,
    "ytick.color": GREY,
    "xtick.labelcolor": INK,
    "ytick.labelcolor": INK,
    "legend.fontsize": 8,
    "text.parse_math": False,
    "pdf.fonttype": 42,  # Journals refuse the default, Type 3.
}


def axes_or_new(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    # Only callers who draw on screen pay for pyplot and its window system.
    from matplotlib import pyplot

    return pyplot.subplots()[1]


def legend_above(ax: Axes, columns: int = 6) -> None:
    """In one line over the axes, where it hides nothing."""
    spacing: dict[str, Any] = {"borderaxespad": 0, "columnspacing": 1.2, "handletextpad": 0.4}
    ax.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=columns, frameon=False, **spacing)


def array(values: Tensor) -> np.ndarray:
    return values.detach().cpu().numpy()


@contextmanager
def page_style() -> Iterator[None]:
    """The report's look, whatever the user's matplotlibrc says."""
    with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        yield


def users_text(text: str) -> dict[str, Any]:
    """The properties that show a user's text as typed: never as a formula, and in any script."""
    return {"parse_math": False, "family": [*matplotlib.rcParams["font.family"], *_fonts(text)[0]]}


def has_glyphs(text: str) -> bool:
    """Whether the fonts of this computer can draw all of the text."""
    return _fonts(text)[1]


@lru_cache(maxsize=256)
def _fonts(text: str) -> tuple[tuple[str, ...], bool]:
    """The installed fonts that add letters which matplotlib's own lacks, and whether they do."""
    lacking = {ord(letter) for letter in text if letter.isprintable()}
    lacking -= _letters(font_manager.findfont("DejaVu Sans"))
    installed = [font for font in font_manager.fontManager.ttflist if font.style == "normal"]
    added = []
    for font in sorted(installed, key=lambda font: ("Sans" not in font.name, font.name)):
        # "Last Resort" has a box for every letter.
        if lacking and not font.name.startswith("Last") and lacking & _letters(font.fname):
            added.append(font.name)
            lacking -= _letters(font.fname)
    return tuple(added), not lacking


@cache
def _letters(font_file: str) -> frozenset[int]:
    try:
        font = font_manager.get_font(font_file)
    except (OSError, RuntimeError):  # Removed since matplotlib listed it, or a bitmap font.
        return frozenset()
    return frozenset(font.get_charmap())


def png(
    draw: Callable[[Axes], object], *, width_in: float, height_in: float, left_in: float = 0.74
) -> bytes:
    """One plot. Margins and labels are placed by hand, which halves the time."""
    buffer = io.BytesIO()
    with _ONE_AT_A_TIME, page_style():
        figure = Figure((width_in, height_in), _DPI)
        inner_in = np.array([width_in - left_in - 0.18, height_in - 0.72])
        left, bottom = left_in / width_in, 0.45 / height_in
        ax = figure.add_axes((left, bottom, inner_in[0] / width_in, inner_in[1] / height_in))
        ax.xaxis.set_label_coords(0.5, -0.27 / inner_in[1])
        ax.yaxis.set_label_coords((0.17 - left_in) / inner_in[0], 0.5)
        ax.locator_params(nbins=min(10, round(width_in) + 2))
        draw(ax)
        FigureCanvasAgg(figure).print_png(buffer)
    return buffer.getvalue()


def data_uri(image: bytes) -> str:
    return "data:image/png;base64," + base64.b64encode(image).decode()

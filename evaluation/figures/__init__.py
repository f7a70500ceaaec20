"""Figures of an experiment's tables, as matplotlib objects that touch no global state."""

from io import BytesIO
from typing import Any, Literal

from matplotlib import rc_context
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure


def render(
    figure: Figure,
    format: Literal["png", "svg", "pdf"],  # noqa: A002 - matplotlib's name for it
    dpi: float = 100,
    *,
    quickly: bool = False,
) -> bytes:
    """Encode a figure, with no date or random name, so that equal figures give equal bytes.

    `quickly` makes a PNG with less compression and preparation, for the figure of every set.
    """
    options: dict[str, dict[str, Any]] = {
        "png": {},
        "svg": {"metadata": {"Date": None}},
        "pdf": {"metadata": {"CreationDate": None}},
    }
    buffer = BytesIO()
    if quickly:
        figure.set_dpi(dpi)
        FigureCanvasAgg(figure).print_png(buffer, pil_kwargs={"compress_level": 1})
        return buffer.getvalue()
    # Only a setting can stop SVG from salting its element ids at random.
    with rc_context({"svg.hashsalt": "scenario-select"}):
        figure.savefig(buffer, format=format, dpi=dpi, **options[format])
    return buffer.getvalue()

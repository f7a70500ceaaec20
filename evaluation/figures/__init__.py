"""Figures of an experiment's tables, as matplotlib objects that touch no global state."""

from io import BytesIO
from typing import Any, Literal

from matplotlib import rc_context
from matplotlib.figure import Figure


def render(
    figure: Figure,
    format: Literal["png", "svg", "pdf"],  # noqa: A002 - matplotlib's name for it
    dpi: float = 100,
    *,
    quickly: bool = False,
) -> bytes:
    """Encode a figure, with no date or random name, so that equal figures give equal bytes.

    `quickly` compresses a PNG less, for a sweep that draws one for every set.
    """
    options: dict[str, dict[str, Any]] = {
        "png": {"pil_kwargs": {"compress_level": 1}} if quickly else {},
        "svg": {"metadata": {"Date": None}},
        "pdf": {"metadata": {"CreationDate": None}},
    }
    buffer = BytesIO()
    # Only a setting can stop SVG from salting its element ids at random.
    with rc_context({"svg.hashsalt": "scenario-select"}):
        figure.savefig(buffer, format=format, dpi=dpi, **options[format])
    return buffer.getvalue()

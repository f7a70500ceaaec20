"""Figures of an experiment's tables, as matplotlib objects that touch no global state."""

import struct
import zlib
from io import BytesIO
from typing import Any, Literal

import numpy as np
from matplotlib import rc_context
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure


def render(
    figure: Figure,
    format: Literal["png", "svg", "pdf"],  # noqa: A002 - matplotlib's name for it
    dpi: float = 100,
) -> bytes:
    """Encode a figure, with no date or random name, so that equal figures give equal bytes."""
    options: dict[str, dict[str, Any]] = {
        "png": {},
        "svg": {"metadata": {"Date": None}},
        "pdf": {"metadata": {"CreationDate": None}},
    }
    buffer = BytesIO()
    # Only a setting can stop SVG from salting its element ids at random.
    with rc_context({"svg.hashsalt": "scenario-select"}):
        figure.savefig(buffer, format=format, dpi=dpi, **options[format])
    return buffer.getvalue()


def quick_png(figure: Figure) -> bytes:
    """Encode a figure as a PNG at 100 dpi, for a sweep that draws one for every set.

    Most of an encoder's time goes to choosing each line's filter, and flat colours need none.
    """
    figure.set_dpi(100)
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    pixels = np.asarray(canvas.buffer_rgba())
    height, width, _ = pixels.shape
    lines = np.pad(pixels.reshape(height, -1), ((0, 0), (1, 0)))  # each begins with filter 0
    header = struct.pack(">2I5B", width, height, 8, 6, 0, 0, 0)  # 8 bits each of RGBA
    chunks = b"IHDR" + header, b"IDAT" + zlib.compress(lines.tobytes(), 1), b"IEND"
    return b"\x89PNG\r\n\x1a\n" + b"".join(
        struct.pack(">I", len(each) - 4) + each + struct.pack(">I", zlib.crc32(each))
        for each in chunks
    )

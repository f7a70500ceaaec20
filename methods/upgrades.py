"""Saved selections, trees and lattices of earlier formats, brought up to the present ones.

Each function takes a file's JSON text and returns it in the present format. Text that is not of an
earlier format comes back unchanged, for the reader to accept or refuse.
"""

import json
from typing import Any


def upgraded_selection(text: str | bytes) -> str | bytes:
    """A selection of format 1 or 2 as format 3. Unless it was cut in UTC, its zone is not known."""
    if not (saved := _of_format(text, 1, 2)):
        return text
    absent = {"approximate": False, "calendar": None, "segments": None}
    return json.dumps(absent | saved | {"format": 3, "zone": "UTC" if saved.get("utc") else None})


def upgraded_graph(text: str | bytes) -> str | bytes:
    """A tree or lattice of format 1 as format 2. Its times have no zone."""
    if not (saved := _of_format(text, 1)):
        return text
    return json.dumps(saved | {"format": 2, "zone": None, "zoned_steps": None})


def _of_format(text: str | bytes, *formats: int) -> dict[str, Any] | None:
    try:
        saved = json.loads(text)
    except (ValueError, RecursionError):
        return None
    return saved if isinstance(saved, dict) and saved.get("format") in formats else None

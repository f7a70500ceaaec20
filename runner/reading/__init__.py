"""Files that come in: `entry.read_data` takes them through `formats`, `cells` and `rows`.

Nothing is imported here, so that `flags` loads without any numerical library.
"""

from importlib import import_module
from typing import Any

_HOMES = {"read_table": "table", "read_scenarios": "scenarios"}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(name)
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)

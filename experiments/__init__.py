"""The shipped experiments and their data sets. Copy a TOML file from here to start your own."""

from pathlib import Path

FOLDER = Path(__file__).parent


def shipped() -> dict[str, Path]:
    """The shipped experiment files, by name."""
    return {path.stem: path for path in sorted(FOLDER.glob("*.toml"))}

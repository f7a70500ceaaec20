import pytest

from runner.read.options import ReadOptions
from runner.read.table import read_data


@pytest.fixture
def read(tmp_path):
    """Read texts or bytes as the files a.csv, b.csv and so on."""

    def read(*contents, keep_gaps=False, **options):
        paths = [tmp_path / f"{name}.csv" for name in "abc"[: len(contents)]]
        for path, content in zip(paths, contents, strict=True):
            path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_data(paths, ReadOptions(**options), keep_gaps=keep_gaps)

    return read

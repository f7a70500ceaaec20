"""The store keeps every whole record, whatever happens to its files."""

import shutil

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from experiments.datasets.returns import generate_returns
from methods import InputError, SelectionWarning
from tests.runner.commands import assert_same_tables, computed, stored

GRID = {"sizes": [3], "seeds": 4, "methods": ["random"], "problem": {"risk_weight": 0.5}}
GRID |= {"data": generate_returns(30, 5)}


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    return computed(GRID, tmp_path_factory.mktemp("whole")).folder


@pytest.mark.filterwarnings("ignore:1 damaged")
@settings(max_examples=15)
@given(st.floats(0, 1))
def test_a_file_cut_anywhere_keeps_its_whole_lines_and_is_completed(whole, tmp_path_factory, share):
    out = shutil.copytree(whole, tmp_path_factory.mktemp("cut") / "out")
    content = (out / "store/sets.jsonl").read_bytes()
    (out / "store/sets.jsonl").write_bytes(content[: int(share * len(content))])
    kept = stored(out)["sets"]
    computed(GRID, out)
    assert (stored(out)["sets"][: len(kept)], len(stored(out)["sets"])) == (kept, 4)
    assert_same_tables(out, whole)


def test_a_changed_digit_voids_only_its_line(whole, tmp_path):
    out = shutil.copytree(whole, tmp_path / "out")
    file = out / "store/sets.jsonl"
    file.write_bytes(file.read_bytes().replace(b"0.33", b"0.34", 1))
    with pytest.warns(SelectionWarning, match="1 damaged lines"):
        computed(GRID, out)
    assert len(stored(out)["sets"]) == 5
    assert_same_tables(out, whole)


def test_a_failed_job_is_tried_again_and_its_message_is_kept_as_it_was(tmp_path, monkeypatch):
    def pick(data, size):
        from os import environ

        if "BROKEN" in environ:
            raise ValueError('"}\\n é')
        return range(size)

    monkeypatch.setenv("BROKEN", "1")
    assert '"}\\n é' in computed(GRID, tmp_path, methods=[pick]).sets["message"][0]
    monkeypatch.delenv("BROKEN")
    assert list(computed(GRID, tmp_path, methods=[pick]).sets["status"]) == ["ok"]


@pytest.mark.parametrize("line", [b'{"format":2,"anything', b'{"format":3,"record":{}}\n'])
def test_a_newer_format_is_refused_and_left_alone(whole, tmp_path, line):
    file = shutil.copytree(whole, tmp_path / "out") / "store/sets.jsonl"
    file.write_bytes(content := file.read_bytes() + line)
    with pytest.raises(InputError, match=r"line 5 has format [23]"):
        computed(GRID, tmp_path / "out")
    assert file.read_bytes() == content

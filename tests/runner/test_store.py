import pytest
from hypothesis import given
from hypothesis import strategies as st

from methods import InputError
from runner.store.journal import Journal

RECORDS = {f"id{n}": {"status": "ok", "text": f'{n}"}}\né', "value": n / 3} for n in range(4)}


def write(path, records):
    journal = Journal(path, writable=True)
    for identity, record in records.items():
        journal.append(identity, record)
    journal.close()


def read(path):
    journal = Journal(path, writable=False)
    found = {identity: journal.get(identity) for identity in RECORDS if journal.done(identity)}
    journal.close()
    return {
        identity: {k: v for k, v in each.items() if k != "id"} for identity, each in found.items()
    }


@given(st.floats(0, 1))
def test_a_file_cut_anywhere_keeps_its_whole_lines_and_can_be_added_to(tmp_path_factory, share):
    path = tmp_path_factory.mktemp("journal") / "file"
    write(path, RECORDS)
    kept = path.read_bytes()[: int(share * path.stat().st_size)]
    path.write_bytes(kept)
    whole = kept.count(b"\n")
    assert read(path) == dict(list(RECORDS.items())[:whole])
    write(path, dict(list(RECORDS.items())[whole:]))
    assert read(path) == RECORDS


def test_a_changed_digit_voids_only_its_line(tmp_path):
    write(tmp_path / "file", RECORDS)
    (tmp_path / "file").write_bytes((tmp_path / "file").read_bytes().replace(b"0.33", b"0.34"))
    assert list(read(tmp_path / "file")) == ["id0", "id2", "id3"]


def test_a_failure_is_not_done_until_a_result_replaces_it(tmp_path):
    write(tmp_path / "file", {"id0": {"status": "failed"}})
    assert not read(tmp_path / "file")
    write(tmp_path / "file", RECORDS)
    assert read(tmp_path / "file") == RECORDS


def test_format_1_as_released_is_read(tmp_path):
    line = b'{"format":1,"crc32":27842999,"record":{"id":"id0","status":"ok"}}\n'
    (tmp_path / "file").write_bytes(line)
    assert read(tmp_path / "file") == {"id0": {"status": "ok"}}


def test_a_newer_format_is_refused_and_left_alone(tmp_path):
    (tmp_path / "file").write_bytes(b'{"format":2,"anything')
    with pytest.raises(InputError, match="format 2"):
        Journal(tmp_path / "file", writable=True)
    assert (tmp_path / "file").read_bytes() == b'{"format":2,"anything'


def test_one_line_of_a_newer_format_is_named(tmp_path):
    write(file := tmp_path / "file", RECORDS)
    file.write_bytes(file.read_bytes() + b'{"format":3,"record":{}}\n')
    with pytest.raises(InputError, match="line 5 has format 3"):
        read(file)

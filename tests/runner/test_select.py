import pytest

from tests.runner.commands import run

TABLE = "date\tz\t=a\n2020-01-03\t5\t0.1\n2020-01-01\t0\t-0.30000000000000004\n2020-01-02\t5\t0.1\n"


@pytest.fixture
def file(tmp_path):
    (tmp_path / "data.tsv").write_text(TABLE)
    return tmp_path / "data.tsv"


def test_scenarios_come_oldest_first_in_full_precision(file):
    assert run("select", file, "--size", 2).stdout.splitlines() == [
        "scenario,probability,z,'=a",
        f"2020-01-01,{1 / 3},0.0,-0.30000000000000004",
        f"2020-01-02,{2 / 3},5.0,0.1",
    ]


def test_rows_without_labels_are_named_by_position(tmp_path):
    (tmp_path / "data.csv").write_text("a\n0\n4\n5\n")
    flags = "--size", 1, "--method", "swap", "--option", "order=2", "--out", tmp_path / "out.csv"
    assert not run("select", tmp_path / "data.csv", *flags).stdout
    assert (tmp_path / "out.csv").read_text() == "scenario,probability,a\n1,1.0,4.0\n"


def test_a_bad_cell_is_named(file):
    file.write_text(TABLE.replace("\t0\t", "\tinf\t"))
    assert 'line 3, column "z"' in run("select", file, "--size", 1, status=2).stderr


def test_the_input_is_never_overwritten(file):
    assert "overwrite" in run("select", file, "--size", 1, "--out", file, status=2).stderr
    assert file.read_text() == TABLE

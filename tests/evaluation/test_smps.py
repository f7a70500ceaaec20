"""SMPS programs give the models that their files describe."""

import re
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from evaluation import load_problem, read_smps
from methods import InputError, Rows, SelectionWarning

CORE = """NAME HIRE
ROWS
 N cost
 G met
 L most
COLUMNS
    own cost 1 met 1
    own most 1
    hire cost 3 met 1
    lost cost 10 met 1
RHS
    B met 4 most 20
BOUNDS
 UP BND hire 100
ENDATA
"""
TIME = "TIME\nPERIODS\n    own most T1\n    hire met T2\nENDATA\n"
NEEDS = "INDEP DISCRETE\n B met 2 T2 0.75\n B met 6 T2 0.25"


def write(folder, stoch=NEEDS, core=CORE, time=TIME):
    for ending, text in ("cor", core), ("tim", time), ("sto", f"STOCH\n{stoch}\nENDATA\n"):
        (folder / f"hire.{ending}").write_text(text)
    return folder / "hire.sto"


def costs(program, own):
    return program.problem.evaluate({"own": own}, program.rows).contributions.tolist()


@pytest.mark.parametrize(
    ("entry", "cost"),
    [
        ("B met 7", 1 + 3 * 6),
        ("RHS met 0.7D1", 1 + 3 * 6),
        ("hire cost 5", 1 + 5 * 3),
        ("own cost 2 met 2", 2 + 3 * 2),
        ("hire met 0", 1 + 10 * 3),
        ("hire most 9.5", 1 + 3 * 2 + 10),  # which the core lacks
        ("B cost 4", 1 + 3 * 3 - 4),
        ("UP BND hire 1", 1 + 3 + 10 * 2),
        ("LO BND lost 1", 1 + 3 * 2 + 10),
        ("FX BND hire 5", None),
    ],
)
def test_each_kind_of_entry_changes_its_scenario_alone(tmp_path, entry, cost):
    usual = " FX BND hire 3" * (cost is None)
    stoch = f"SCENARIOS\n SC a ROOT 0.5 T2\n {entry}\n SC b 'ROOT' 0.5 T2\n{usual}"
    assert costs(read_smps(write(tmp_path, stoch)), 1) == pytest.approx([cost or 16, 10])


def test_scenarios_start_from_their_parents_and_outcomes_from_their_blocks_first(tmp_path):
    lines = "\n B met 5\n hire cost 4\n {}\n B met 6\n {}\n hire cost 2"
    stoch = "SCENARIOS DISCRETE\n SC a ROOT .5 T2" + lines.format("SC b a .25 T2", "SC c b .25 T2")
    program = read_smps(write(tmp_path, stoch))
    assert program.data.T.to_dict("list") == {"a": [5, 4], "b": [6, 4], "c": [6, 2]}
    stoch = "BLOCKS DISCRETE\n BL k T2 .5" + lines.format("BL k T2 .25", "BL k T2 .25")
    assert read_smps(write(tmp_path, stoch)).data.to_numpy().tolist() == [[5, 4], [6, 4], [5, 2]]


@settings(max_examples=10, derandomize=True, deadline=None)
@given(*[st.lists(st.integers(1, 9), min_size=1, max_size=3)] * 2)
def test_the_optimum_of_independent_entries_is_that_of_brute_force(tmp_path_factory, needs, prices):
    lines = [f" B met {need} {need / sum(needs)}" for need in needs]
    lines += ["BLOCKS DISCRETE MULTIPLY"]
    lines += [f" BL k T2 {each / sum(prices)}\n hire cost {each / 4}" for each in prices]
    program = read_smps(write(tmp_path_factory.mktemp("s"), "\n".join(["INDEP DISCRETE", *lines])))
    price = np.average(prices, weights=prices) * 3 / 4
    short = (np.average(np.maximum(np.array(needs) - own, 0), weights=needs) for own in range(10))
    best = min(own + price * each for own, each in enumerate(short))
    assert program.problem.optimum(program.rows).value == pytest.approx(best)


@pytest.mark.parametrize(
    ("changes", "cost"),
    [
        ({"BOUNDS": "RANGES\n R met 1\nBOUNDS", "hire cost 3": "hire cost -1"}, [0.5 - 2.5, -6]),
        ({" G met": " E met", "hire cost 3": "hire cost -1"}, [0.5 - 1.5, 0.5 - 5.5]),
        ({"    hire": "    M 'MARKER' 'INTORG'\n    hire", "RHS": "RHS B"}, [0.5 + 6, 0.5 + 18]),
        ({"ROWS": "OBJSENSE\n MAX\nROWS", "lost cost 10": "lost cost -1"}, [300.5, 300.5]),
    ],
)
def test_the_cores_ranges_integers_and_sense_hold(tmp_path, changes, cost):
    core = CORE
    for old, new in changes.items():
        core = core.replace(old, new)
    assert costs(read_smps(write(tmp_path, core=core)), 0.5) == pytest.approx(cost)


def test_an_explicit_time_file_may_name_any_columns(tmp_path):
    time = "TIME\nPERIODS EXPLICIT\n T1\n T2\nCOLUMNS\n own T2\n hire T1\n lost T2\nENDATA"
    program = read_smps(write(tmp_path, time=time))
    assert program.problem.optimum(program.rows).decision == {"hire": 0}


def test_a_distribution_too_large_to_list_is_drawn_by_its_seed_and_says_so(tmp_path):
    path = write(
        tmp_path, f"{NEEDS}\nINDEP NORMAL ADD\n hire cost 1 T2 4\nINDEP UNIFORM\n B most 8 9"
    )
    with pytest.warns(SelectionWarning, match="1,000 were drawn with seed 0"):
        data = read_smps(path).data
    assert data.mean().tolist() == pytest.approx([3, 4, 8.5], abs=0.2)
    assert data.std().tolist() == pytest.approx([3**0.5, 2, 12**-0.5], rel=0.1)
    assert data.equals(read_smps(path, sample=1000).data)
    assert not data.equals(read_smps(path, sample=1000, seed=1).data)


def test_a_call_that_forgets_the_probabilities_or_a_column_is_stopped(tmp_path):
    program, (problem,) = read_smps(path := write(tmp_path)), load_problem(path)
    with pytest.raises(InputError, match="Pass the probabilities as `weights`"):
        problem.optimum(Rows.of(program.data))
    with pytest.raises(InputError, match='lack the column "B met"'):
        problem.optimum(Rows.of([[1.0]]))


def test_the_risk_is_a_parameter(tmp_path):
    program = read_smps(write(tmp_path), risk_weight=1, alpha=0.25)
    assert program.problem.optimum(program.rows).decision == pytest.approx({"own": 6})


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_files_as_windows_saves_them_are_read_alike(tmp_path, encoding):
    for file in write(tmp_path).parent.iterdir():
        text = "* Coût\n" + file.read_text().replace("met", "café")
        file.write_text(text, encoding, newline="\r\n")
    assert costs(read_smps(tmp_path / "hire.sto"), 1) == pytest.approx([4, 16])


def test_the_other_files_are_found_by_the_names_start_or_in_a_list(tmp_path):
    path = write(tmp_path).rename(tmp_path / "hire-2.sto")
    assert len(read_smps(path).data) == 2
    with pytest.raises(InputError, match=r"needs other\.cor"):
        read_smps(path.rename(tmp_path / "other.sto"))
    Path(tmp_path, "all.smps").write_text("hire.cor\nhire.tim\nother.sto\n")
    assert len(read_smps(tmp_path / "all.smps").data) == 2


@pytest.mark.parametrize(
    ("files", "message"),
    [
        ({"stoch": "CHANCE\n G c met 0.9"}, "line 2: CHANCE is not supported"),
        ({"stoch": "INDEP GAMMA\n B met 1 T2 2"}, "line 2: INDEP GAMMA is not supported"),
        ({"stoch": "BLOCKS LINTR"}, "line 2: BLOCKS LINTR is not supported"),
        ({"stoch": NEEDS.replace("0.75", "0.5")}, "line 3: the probabilities from here on sum"),
        ({"stoch": NEEDS.replace("met 6", "mat 6")}, 'line 4: unknown row "mat"'),
        ({"stoch": NEEDS.replace("B met 6", "hirr met 6")}, 'line 4: unknown column "hirr"'),
        ({"stoch": NEEDS.replace("6", "6,5")}, 'line 4: "6,5" is not a number'),
        ({"stoch": NEEDS.replace("6 T2", "6 000")}, 'line 4: unknown period "000"'),
        ({"stoch": f"{NEEDS}\nBLOCKS\n BL k T2 1\n B met 1"}, "line 6: B met is random in line 3"),
        ({"stoch": "SCENARIOS\n SC a b 1 T2"}, 'line 3: the parent "b"'),
        ({"stoch": "SCENARIOS\n SC a ROOT 1 T2\n BV BND hire"}, "line 4: random bounds of type BV"),
        ({"stoch": "INDEP\n UP BND lost 1e30 1"}, "UP BND lost needs a finite value"),
        ({"time": TIME.replace("END", " lost met T3\nEND")}, "line 5: there are 3 periods"),
        ({"time": TIME.replace("ENDATA", "")}, "does not end with ENDATA"),
        (
            {"core": CORE.replace("1 met", "1 mist")},
            '"mist" in COLUMNS section is not defined',
        ),
        ({"core": CORE.replace(" UP BND", " SC BND")}, "has semi-continuous parts"),
        ({"core": CORE.replace("END", "QUADOBJ\n own own 1\nEND")}, "has quadratic parts"),
    ],
)
def test_what_is_wrong_or_not_supported_is_refused_by_name(tmp_path, files, message):
    with pytest.raises(InputError, match=re.escape(message)):
        read_smps(write(tmp_path, **files))

"""Models in MPS or LP files, in linopy and in mpi-sppy."""

import pickle

import highspy
import linopy
import pandas as pd
import pytest
from mpisppy.tests.examples.farmer import scenario_creator

from evaluation import ChanceLimit, ScenarioModel, load_problem, read_scenarios
from methods import InputError, Rows, select

NEEDS = pd.DataFrame({"north": [1.5, 2, 3.5, 9], "south": [5.0, 1, 1, 2]})
BEST = {"own[north]": 4, "own[south]": 2}
PROFIT = -(6 + 3 * (5 + 3) / 4)


def hiring(row):
    m, need = linopy.Model(), row.rename_axis("site")
    hire = m.add_variables(0, coords=[need.index], name="hire")
    own = m.add_variables(0, 20, coords=[need.index], name="own", integer=True)
    m.add_constraints(own + hire >= need, name="met")
    m.add_objective(-own.sum() - 3 * hire.sum(), sense="max")
    return m


def write_files(folder, ending):
    paths = [folder / f"day{day}{ending}" for day in NEEDS.index]
    for path, (_, row) in zip(paths, NEEDS.iterrows(), strict=True):
        highs, cost = highspy.Highs(), 0
        highs.silent()
        for site, need in row.sample(frac=1, random_state=row.name).items():
            hire, own = (
                highs.addVariable(name=f"hire_{site}"),
                highs.addIntegral(name=f"own_{site}"),
            )
            highs.addConstr(own + hire >= need, name=f"met_{site}")
            cost = cost + own + 3 * hire
        highs.setObjective(7 - cost, highspy.ObjSense.kMaximize)
        highs.writeModel(str(path))
    return paths


def test_a_linopy_model_has_the_optimum_found_by_hand():
    (problem,) = load_problem(ScenarioModel(hiring, "own"))
    best = problem.optimum(Rows.of(NEEDS))
    assert (best.decision, best.value) == (pytest.approx(BEST), pytest.approx(PROFIT))


@pytest.mark.parametrize("ending", [".mps", ".lp"])
def test_files_are_matched_by_name_and_not_needed_once_read(tmp_path, ending):
    paths = write_files(tmp_path, ending)
    (by_table,) = load_problem(ScenarioModel(lambda row: paths[row.name], "own_*"))
    assert by_table.optimum(Rows.of(NEEDS)).value == pytest.approx(7 + PROFIT)
    program = read_scenarios(paths, first_stage="own_*")
    for path in paths:
        path.unlink()
    assert program.data.to_dict("list") == NEEDS.add_prefix("lower met_").to_dict("list")
    best = pickle.loads(pickle.dumps(program.problem)).optimum(program.rows)
    assert best.decision == pytest.approx({"own_north": 4, "own_south": 2})


def test_mpisppys_farmer_needs_only_its_names():
    program = read_scenarios(["scen0", "scen1", "scen2"], scenario_creator, num_scens=3)
    assert program.problem.optimum(program.rows).value == pytest.approx(-108_390)  # the textbook's
    assert len(select(program.data, 2, problem=program.problem).indices) == 2


def test_an_mpisppy_models_probabilities_are_the_weights():
    def create(name):
        model = scenario_creator(name)
        model._mpisppy_probability = {"scen0": 0.75, "scen1": 0.25}[name]
        return model

    assert read_scenarios(["scen0", "scen1"], create).weights.tolist() == [0.75, 0.25]


def with_sos(row):
    m = hiring(row)
    m.add_sos_constraints(m.add_variables(0, 1, [pd.RangeIndex(2, name="k")], name="s"), 1, "k")
    return m


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (ScenarioModel(hiring), "name the variables that are decided"),
        (ScenarioModel(hiring, "owned"), 'unknown variable "owned"'),
        (ScenarioModel(hiring, "own", limits=[ChanceLimit("met", 0.1)]), "written in Pyomo"),
        (ScenarioModel(with_sos, "own"), "has SOS parts"),
        (ScenarioModel(lambda row: linopy.Model(), "own"), "needs an objective"),
        (ScenarioModel(lambda row: "absent.lp", "own"), "cannot read absent.lp"),
    ],
)
def test_what_cannot_be_taken_is_refused(model, message):
    with pytest.raises(InputError, match=message):
        load_problem(model)[0].optimum(Rows.of(NEEDS))

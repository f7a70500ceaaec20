from collections import Counter

import pytest

import experiments
from experiments.datasets.returns import generate_returns
from methods import InputError
from runner.plan.loading import find_experiment, load_experiment
from runner.plan.plan import make_plan
from tests.runner.commands import ROOT, SMALL, call


def ids(path, **overrides):
    return set(make_plan(path, **overrides).sharing)


@pytest.mark.parametrize(("name", "count"), [("paper", 2136), ("paper-fast", 2112)])
def test_the_papers_grid(name, count, shared, expected):
    plan = make_plan(find_experiment(name), data=[shared / expected["data"]])
    assert (len(plan.sharing), len(plan.variants)) == (count, 6)
    assert [case.dimension for case in plan.cases] == [10, 20, 25]


@pytest.mark.parametrize("name", ["quickstart", "paper", "paper-fast"])
def test_other_data_are_used_whole(name, tmp_path):
    generate_returns(120, 7).to_csv(tmp_path / "mine.csv")
    plan = make_plan(experiments.shipped()[name], data=[tmp_path / "mine.csv"])
    assert [case.dimension for case in plan.cases] == [7]
    assert plan.datasets[0].description == "mine.csv: 120 rows, 7 columns."


def test_lists_are_axes_and_unseeded_methods_run_once(experiment):
    plan = make_plan(experiment())
    assert Counter(each.series.name for each in plan.sets) == {
        "random": 4,
        "reduction (order=1)": 2,
        "reduction (order=2)": 2,
    }


def test_comments_order_labels_and_risk_weights_void_no_set(experiment):
    before = ids(experiment())
    reworded = (
        SMALL.replace("[4, 8]", "[8, 4] # sizes")
        .replace("[1, 2]", "[2.0, 1]\nprobabilities = 'free'")
        .replace("reduction", "renamed")
        .replace("0.5", "0.3")
    )
    assert ids(experiment(reworded)) == before
    assert ids(experiment(), seeds=3) > before


def test_changed_data_or_options_are_other_sets(experiment, tmp_path):
    before = ids(experiment())
    assert len(ids(experiment(SMALL + "refit = false")) & before) == 4  # those of `random`
    generate_returns(80, 5, seed=1).to_csv(tmp_path / "other.csv")
    assert not ids(experiment(), data=[tmp_path / "other.csv"]) & before


def test_one_time_limit_makes_two_labels_one_job(experiment):
    text = SMALL + "".join(
        f"[methods.mip-{limit}]\nmethod = 'moment-mip'\ntime_limit = {limit}\n" for limit in (5, 9)
    )
    plan = make_plan(experiment(text), methods=["moment-mip"], time_limit=1)
    assert (len(plan.sets), len(plan.sharing)) == (4, 2)


def test_a_description_does_not_outlive_its_problem():
    newsvendor = f"{ROOT}/examples/newsvendor.py:NEWSVENDOR"
    plans = (
        load_experiment(find_experiment("quickstart"), problem=each)
        for each in ("portfolio", newsvendor)
    )
    assert [bool(each.description) for each in plans] == [True, False]


def test_data_given_as_the_experiment_get_a_hint(experiment):
    with pytest.raises(InputError, match="pass it as `data`"):
        make_plan(experiment().with_name("returns.csv"))


def test_methods_are_picked_by_label_or_name(experiment):
    plan = make_plan(experiment(), methods=["fast-forward", "swap"])
    assert {series.label for series in plan.series} == {"reduction", "swap"}


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("sizes", "size", 'Did you mean "sizes"'),
        ("[4, 8]", "[4, 81]", "size is 81, but the data have 80 rows"),
        ("[4, 8]", "[2.5]", "sizes = 2.5"),
        ("seeds = 2", "seeds = 0", "seeds = 0"),
        ("seeds = 2", "seeds = 1000000000000", "`max_sets`"),
        ("seeds = 2", "seeds =", "not valid TOML.*line 3"),
        ("path", "paht", r'\[data\].*Did you mean "path"'),
        ("returns.csv", "absent.csv", "cannot read .*absent.csv"),
        ("[problem]", "dimensions = [6]\n[problem]", "has 5 columns"),
        ("[problem]", "dimensions = 3\n[problem]", "cap = 0.25"),
        ("[problem]", f"sha256 = '{'0' * 64}'\n[problem]", "not the one that .data. pins"),
        ("[problem]", "[problem]\nname = 'portfolo'", 'Did you mean "portfolio"'),
        ("risk_weight", "riskweight", 'Did you mean "risk_weight"'),
        ("0.5]", "0.5]\n" + "".join(f"{x} = {[*range(100)]}\n" for x in "abcd"), "200,000,000 var"),
        ("returns.csv", "~no one/r.csv", "cannot read"),
        ("0.5]", "1.5]", "risk_weight = 1.5"),
        ("fast-forward", "fast_forward", r'\[methods.reduction\].*Did you mean "fast-forward"'),
        ("order", "ordre", 'Did you mean "order"'),
        ("[1, 2]", "[]", "empty list"),
        ("order = [1, 2]", "column_weights = {x = 1}", 'unknown column "x"'),
    ],
)
def test_a_mistake_is_reported_by_name(experiment, old, new, message):
    with pytest.raises(InputError, match=message):
        make_plan(experiment(SMALL.replace(old, new)))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize(
    "name", ["Børs", "Größe €", "é", "año–2", "Tromsø ÆØÅ", "µ ± 3 °C", "naïve"]
)
def test_an_experiments_letters_are_read_in_any_encoding(experiment, tmp_path, encoding, name):
    (path := experiment()).write_text(f'name = "{name}"\n{SMALL}', encoding)
    assert call("sweep", path, "--dry-run", cwd=tmp_path).stdout.startswith(f"{name}: 8 sets")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_file_saved_on_windows_is_the_same_experiment(experiment, encoding):
    path = experiment()
    before = ids(path)
    text = "# Größe\n" + SMALL.replace('"returns.csv"', r"'.\returns.csv'")
    path.write_text(text, encoding, newline="\r\n")
    assert ids(path) == before

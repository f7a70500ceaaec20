"""Every public name explains its parameters and its result, and has an example that is run."""

import dataclasses
import doctest
import inspect
import re
import sys

import pytest

import evaluation
import methods
import runner
from evaluation.problems import PROBLEMS
from runner.plan.fields import DataSource, Settings
from tests.runner.shortcuts import logging_here, without_figures

PUBLIC = {
    name: getattr(each, name) for each in (methods, evaluation, runner) for name in each.__all__
}


@pytest.mark.parametrize("name", PUBLIC)
def test_the_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    value = PUBLIC[name]
    names = dict(vars(sys.modules[value.__module__]))
    example = doctest.DocTestParser().get_doctest(value.__doc__, names, name, None, None)
    with logging_here(), without_figures():
        failed, attempted = doctest.DocTestRunner().run(example)
    assert attempted
    assert not failed


@pytest.mark.parametrize("name", PUBLIC)
def test_parameters_results_and_methods_are_documented(name):
    value, text = PUBLIC[name], PUBLIC[name].__doc__
    if inspect.isfunction(value):
        assert "Returns:" in text
        parts = inspect.signature(value).parameters
    else:
        members = {key: each for key, each in vars(value).items() if not key.startswith("_")}
        assert all(each.__doc__ for each in members.values() if hasattr(each, "__get__"))
        parts = vars(value).get("__annotations__", ()) if dataclasses.is_dataclass(value) else ()
        if name == "TwoStage":
            parts = inspect.signature(value).parameters
    assert [each for each in parts if not re.search(rf"^ +\**{each}: \S", text, re.M)] == []


@pytest.mark.parametrize(
    ("model", "function"),
    [(Settings, runner.run_sweep), (DataSource, runner.run_sweep)]
    + [(each.parameters, evaluation.load_problem) for each in PROBLEMS.values()],
)
def test_help_has_each_options_description(model, function):
    for field in model.model_fields.values():
        assert field.description in function.__doc__ + runner.read_table.__doc__

"""Every page's `python`, `toml` and `sh` blocks run, in order, beside generated files."""

import re
import runpy
import shlex
from functools import partial
from pathlib import Path
from shutil import copytree

import pytest

import runner
from experiments.datasets.returns import generate_returns
from experiments.datasets.weather import generate_weather
from runner.plan.plan import make_plan
from tests.runner.commands import ROOT, call, run
from tests.runner.shortcuts import logging_here

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
BLOCK = re.compile(r"^```(python|toml|sh)\n(.*?)^```", re.DOTALL | re.MULTILINE)


def write_inputs():
    returns = generate_returns(120, 10)
    returns.to_csv("returns.csv")
    (1 + returns).cumprod().add_prefix("Close ").to_csv("prices.csv")
    generate_weather(365).to_csv("hourly.csv")
    Path("scenarios.csv").write_text(f"scenario\n{returns.index[0]}\n")
    copytree(ROOT / "examples" / "smps", ".", dirs_exist_ok=True)
    Path("my_method.py").write_text("def latest(data, size, skip): ...\n")


def run_line(line):
    """The README's first lines also make an environment, which these tests already run in."""
    if command := re.search(r"(?:python -m runner\.|^scenario-select )(\w+)(.*)", line):
        flags = shlex.split(command[2], comments=True)
        if command[1] != "sweep":
            call(command[1], *flags, cwd=Path.cwd())
        elif flags:  # more seeds only take longer
            call("sweep", *flags, "--seeds=1", "--in-process", "--no-plots", cwd=Path.cwd())
        else:  # the quickstart tries a new process, Ray and the plots, with every method
            run(
                "sweep", "--seeds=1", "--sizes=10,50", "--dimensions=20", "--cpus=1", cwd=Path.cwd()
            )


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(
        runner, "run_sweep", partial(runner.run_sweep, in_process=True, plots=False)
    )
    write_inputs()
    text, names = page.read_text(), {}
    for language, code in BLOCK.findall(text):
        if language == "python":
            with logging_here():
                exec(code, names)
            if "MODEL =" in code:
                Path("my_model.py").write_text(code)
        elif language == "toml":
            Path("example.toml").write_text(code)
            assert make_plan(Path("example.toml")).sets
        else:
            for line in code.replace("\\\n", " ").splitlines():
                run_line(line)


@pytest.mark.parametrize("page", [*PAGES, *ROOT.glob("docs/*/*.md")], ids=lambda page: page.name)
def test_the_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text().lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", each).replace(" ", "-") for each in headings]


def test_the_reference_is_current():
    generated = runpy.run_path(str(ROOT / "docs" / "make_reference.py"))["reference"]()
    page = (ROOT / "docs" / "reference.md").read_text(encoding="utf-8")
    assert page == generated, "run: python docs/make_reference.py"


@pytest.mark.parametrize("command", ["select", "sweep", "regress", "benchmark"])
def test_help_has_examples_and_loads_no_numerical_library(command):
    printed = run(command, "--help", variables={"PYTHONPROFILEIMPORTTIME": "1"})
    assert f"Examples:\n    python -m runner.{command}" in printed.stdout
    assert "typer" in printed.stderr
    assert "numpy" not in printed.stderr

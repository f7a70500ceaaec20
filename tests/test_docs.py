"""Every page's `python`, `toml` and `sh` blocks run, in order, beside generated files."""

import re
import shlex
from pathlib import Path

import pytest

from experiments.datasets.returns import generate_returns
from experiments.datasets.weather import generate_weather
from runner.planning.experiment import Overrides
from runner.planning.plan import make_plan
from tests.runner.commands import ROOT, run

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
BLOCK = re.compile(r"^```(python|toml|sh)\n(.*?)^```", re.DOTALL | re.MULTILINE)


def write_inputs():
    returns = generate_returns(120, 10)
    returns.to_csv("returns.csv")
    generate_weather(365).to_csv("hourly.csv")
    Path("scenarios.csv").write_text(f"scenario\n{returns.index[0]}\n")
    Path("my_method.py").write_text("def latest(data, size, skip): ...\n")


def run_line(line):
    """Sweeps are only planned here; their own tests run them."""
    words = shlex.split(line, comments=True)
    if words[:2] == ["python", "-m"] and words[2] in ("runner.select", "runner.sweep"):
        planned = ["--dry-run"] * (words[2] == "runner.sweep")
        run(words[2].removeprefix("runner."), *words[3:], *planned, cwd=Path.cwd())


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_examples_run_and_the_links_lead_somewhere(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_inputs()
    text, names = page.read_text(), {}
    for language, code in BLOCK.findall(text):
        if language == "python":
            exec(code, names)
            if "MODEL =" in code:
                Path("my_model.py").write_text(code)
        elif language == "toml":
            Path("example.toml").write_text(code)
            assert make_plan(Path("example.toml"), Overrides()).sets
        else:
            for line in code.replace("\\\n", " ").splitlines():
                run_line(line)
    for target in re.findall(r"\]\((?!http)([^)#]+)", text):
        assert (page.parent / target).exists()

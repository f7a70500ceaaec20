"""What `solve` does: read a model, solve it by decomposition, and write the solution."""

from pathlib import Path

from evaluation.networks.problem import NetworkParameters
from evaluation.networks.solve import SolvedNetwork, solve_network
from evaluation.networks.source import is_network
from methods.errors import InputError, validated
from methods.lp.benders import Bounded
from methods.lp.options import SolveOptions
from runner.atomic import protect, write_files
from runner.cli.flags import Given, among
from runner.cli.terminal import note, say, say_table, waiting
from runner.network_files import network_files

_ENDINGS = {
    "time_limit": "The time ran out, so this is the best solution so far.",
    "interrupted": "Stopped, so this is the best solution so far.",
}


def solve_files(files: list[Path], out: Path | None, given: Given) -> None:
    """Solve the model in `files` with the `given` flags."""
    options = validated(SolveOptions, among(given, SolveOptions.model_fields), "solve")
    if others := [each for each in files if not is_network(each)]:
        raise InputError(f"{others[0]} is no PyPSA network: a .nc or .h5 file, or a CSV folder.")
    _solve_networks(files, out, options, given)


def say_bounds(solved: Bounded | SolvedNetwork) -> None:
    """Print a solve's cost and bound, and why it ended early if it did."""
    how = f"{solved.rounds} rounds of decomposition" if solved.rounds else "one solve of the whole"
    bounds = f"Cost {solved.cost:,.11g}, bound {solved.bound:,.11g}"
    say(f"{bounds}: a gap of {solved.gap:.3%}, by {how}.")
    if solved.status in _ENDINGS:
        note(_ENDINGS[solved.status])


def _solve_networks(
    files: list[Path], out: Path | None, options: SolveOptions, given: Given
) -> None:
    if out and out.suffix.lower() != ".nc":
        raise InputError(f"`out` must be a .nc file for a network, not {out}.")
    outs = [out] if out else []
    if out and len(files) > 1:
        outs = [out.with_stem(f"{out.stem}-{k + 1}") for k in range(len(files))]
    protect(files, outs)
    parameters = validated(NetworkParameters, given.get("parameters", {}), "pypsa")
    if parameters.lost_load_cost:
        raise InputError("solve takes no lost_load_cost. Add generators that shed load instead.")
    with waiting("Solving") as show:
        solved = solve_network(files, **dict(options), progress=show, **parameters.options)
    for network, path in zip(solved.networks, outs, strict=False):
        write_files(dict(network_files(network, path).items()))
    say_bounds(solved)
    if built := solved.capacities:
        say_table(["extendable", "capacity"], built.items())
    note(f"Wrote {', '.join(map(str, outs))}." if outs else "To keep it, pass --out solved.nc.")

"""Describe the public interface: `python -m tests.released.interface` prints it as JSON."""

import dataclasses
import inspect
import json
import sys
from importlib import import_module

import typer

from methods.registry import METHODS

COMMANDS = "select", "sweep", "regress", "benchmark"


def parameters(function):
    """Each parameter's name, kind and default, in order."""
    return [
        [each.name, each.kind.name, None if each.default is each.empty else repr(each.default)]
        for each in inspect.signature(function).parameters.values()
    ]


def callables():
    """The parameters of every exported function, class and method. None for an attribute."""
    found = {}
    for package in map(import_module, ("methods", "evaluation", "runner")):
        for name in getattr(package, "__all__", ()):
            value, path = getattr(package, name), f"{package.__name__}.{name}"
            if inspect.isclass(value) and issubclass(value, Exception):
                found[path] = None
                continue
            found[path] = parameters(value)
            members = dir(value) if inspect.isclass(value) else ()
            if dataclasses.is_dataclass(value):
                members += [field.name for field in dataclasses.fields(value)]
            for member in (each for each in members if not each.startswith("_")):
                part = getattr(value, member, None)
                found[f"{path}.{member}"] = parameters(part) if callable(part) else None
    return found


def flags(command):
    """Each flag or argument of a command, with its default."""
    app = typer.Typer(add_completion=False)
    app.command()(import_module(f"runner.{command}").main)
    return {
        flag: None if each.default is None else str(each.default)
        for each in typer.main.get_command(app).params
        for flag in (*each.opts, *each.secondary_opts)
    }


def options():
    """Each method's options, with their defaults."""
    return {
        name: {key: repr(field.default) for key, field in method.options.model_fields.items()}
        for name, method in METHODS.items()
    }


if __name__ == "__main__":
    commands = {command: flags(command) for command in COMMANDS}
    interface = {"callables": callables(), "flags": commands, "options": options()}
    sections = (
        f'"{title}": {{\n' + ",\n".join(f' "{k}": {json.dumps(v)}' for k, v in part.items()) + "\n}"
        for title, part in interface.items()
    )
    sys.stdout.write("{" + ",\n".join(sections) + "}\n")

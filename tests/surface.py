"""Describe everything a program may rely on: names, arguments, fields and the command's flags.

When a release is made, run this file to record its surface: ``python tests/surface.py FILE``.
The new record replaces the previous one in ``tests/release``.
"""

import argparse
import dataclasses
import importlib
import inspect
import json
import sys
from unittest import mock

MODULES = "bpst bpst.baselines bpst.cli bpst.datasets bpst.io bpst.plotting bpst.reference"
MODULES += " bpst.course bpst.families bpst.penalties bpst.symbolic"


def arguments(function):
    """Each argument's position (None for a keyword only), and whether it must be given."""
    return {
        p.name: [k if p.kind is p.POSITIONAL_OR_KEYWORD else None, p.default is p.empty]
        for k, p in enumerate(inspect.signature(function).parameters.values())
        if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)
    }


def members(cls):
    """Methods with their arguments; properties and attributes with None."""
    found = {}
    if cls.__module__.startswith("bpst.families"):  # their methods are the package's own
        return {"name": None, "__init__": arguments(cls)}
    if cls.__name__ == "Penalty":  # as are its
        return {"name": None}
    for base in reversed(cls.__mro__):
        if not base.__module__.startswith("bpst"):
            continue
        for name in {*vars(base), *getattr(base, "__annotations__", ())}:
            if name == "__call__" or not name.startswith(("_", "set_")):
                value = getattr(cls, name, None)
                found[name] = arguments(value) if inspect.isfunction(value) else None
    # Users make these themselves. The other classes are only ever returned to them.
    if cls.__name__ in ("Triangulation", "SplineSpace", "Spline", "BPSTRegressor"):
        found["__init__"] = arguments(cls)
    elif dataclasses.is_dataclass(cls):
        found |= {f.name: None for f in dataclasses.fields(cls) if not f.name.startswith("_")}
    return found


def names():
    """Every public name, with its arguments if it can be called."""
    found = {}
    for title in MODULES.split():
        module = importlib.import_module(title)
        for name in [*module.__all__, *(["BPSTRegressor"] if title == "bpst" else [])]:
            value = getattr(module, name)
            found[f"{title}.{name}"] = None
            if inspect.isclass(value):
                found |= {f"{title}.{name}.{k}": v for k, v in members(value).items()}
            elif callable(value):
                found[f"{title}.{name}"] = arguments(value)
    return found


def fields():
    """The fields of each public dataclass and named tuple, in the order that builds one."""
    found = {}
    for title in MODULES.split():
        module = importlib.import_module(title)
        for name in module.__all__:
            if dataclasses.is_dataclass(value := getattr(module, name)):
                found[f"{title}.{name}"] = [f.name for f in dataclasses.fields(value) if f.init]
            elif hasattr(value, "_fields"):
                found[f"{title}.{name}"] = list(value._fields)
    return found


def flags():
    """For each command, its flags and numbered positional arguments, with what they accept."""
    import bpst.cli

    with mock.patch.object(argparse.ArgumentParser, "parse_args", autospec=True) as parse:
        parse.side_effect = StopIteration
        try:
            bpst.cli.main([])
        except StopIteration:
            parser = parse.call_args.args[0]
    (commands,) = (a for a in parser._actions if isinstance(a, argparse._SubParsersAction))
    found = {}
    for command, child in {"": parser, **commands.choices}.items():
        positions = iter(range(99))
        for action in child._actions:
            for flag in action.option_strings or [f"argument {next(positions)}"]:
                choices = sorted(action.choices) if action.choices else None
                found[f"{command} {flag}".strip()] = [action.nargs, action.required, choices]
    return found


if __name__ == "__main__":
    entries = (
        ",\n".join(f"{json.dumps(key)}: {json.dumps(value)}" for key, value in sorted(part.items()))
        for part in (names(), flags(), fields())
    )
    with open(sys.argv[1], "w") as file:
        layout = '{{"names": {{\n{}\n}}, "flags": {{\n{}\n}}, "fields": {{\n{}\n}}}}\n'
        file.write(layout.format(*entries))

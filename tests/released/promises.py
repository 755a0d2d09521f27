"""What a release promises, apart from its stored data: its interface, and its manual's programs.

To add a release, install it, and run `python tests/released/promises.py CHECKOUT FOLDER`, with a
folder here that is named after the commit. Then write a record.py there that stores its data.
"""

import argparse
import contextlib
import dataclasses
import importlib
import inspect
import io
import json
import re
import sys
import tempfile
from pathlib import Path
from unittest import mock

import numpy as np

import torch_hypcore
from torch_hypcore import cli

PUBLIC_MODULES = [
    *("", ".datasets", ".distributed", ".geometry", ".io", ".plot", ".selection.paper"),
    *(".training", ".integrations.lightning", ".integrations.transformers"),
]
REPORTS = [
    "select x.npy --size 9 --k 2",
    "select x.npy --ratio 0.02 --chunk-size 100",
    "cluster x.npy --k 1 --discrete",
    "info x.npy",
    "info",
]


def interface():
    found = {"signatures": {}, "attributes": [], "tuples": {}}
    for module in _public_modules():
        for name in module.__all__:
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            if hasattr(value, "_fields"):
                found["tuples"][path] = list(value._fields)
            elif inspect.isclass(value):
                _add_members(found, path, value)
            elif callable(value):
                found["signatures"][path] = _parameters(value)
    found["tuples"]["backends()"] = list(torch_hypcore.backends()["torch"]._fields)
    return {**found, "flags": _flags(), "reports": {line: _report(line) for line in REPORTS}}


def _public_modules():
    for name in PUBLIC_MODULES:
        with contextlib.suppress(ModuleNotFoundError):  # an early release lacks some
            yield importlib.import_module(f"torch_hypcore{name}")


def _parameters(function):
    """The name, kind and default of each."""
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def _add_members(found, path, kind):
    if dataclasses.is_dataclass(kind):
        found["attributes"] += [f"{path}.{field.name}" for field in dataclasses.fields(kind)]
    assigned = re.findall(r"self\.([a-z]\w*)(?=(?:, self\.\w+)* = )", inspect.getsource(kind))
    found["attributes"] += [f"{path}.{name}" for name in sorted(set(assigned))]
    for name in dir(kind):
        member = inspect.getattr_static(kind, name)
        function = member.fget if isinstance(member, property) else member
        is_public = not name.startswith("_") or name in ("__init__", "__iter__", "__len__")
        is_hook = "integrations" in path and name[0] != "_" and hasattr(kind.__base__, name)
        if (
            is_public
            and not is_hook
            and inspect.isfunction(function)
            and "hypcore" in function.__module__
        ):
            if isinstance(member, property):
                found["attributes"].append(f"{path}.{name}")
            else:
                found["signatures"][f"{path}.{name}"] = _parameters(member)


def _flags():
    class Built(BaseException):
        """Carries the parser."""

    def stop(parser, *_):
        raise Built(parser)

    try:
        with mock.patch.object(argparse.ArgumentParser, "parse_known_args", stop):
            cli.main(["info"])
    except Built as built:
        commands = built.args[0]._subparsers._group_actions[0].choices
    return {
        f"{command} {flag}": {
            "nargs": action.nargs,
            "required": action.required,
            "default": str(action.default),
            "choices": list(action.choices or []),
        }
        for command, parser in commands.items()
        for action in parser._actions
        for flag in action.option_strings or [action.dest]
    }


def _report(line):
    """The type of each field in the command's JSON."""
    output = io.TextIOWrapper(io.BytesIO(), write_through=True)
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(output):
        np.save(path := f"{folder}/x.npy", torch_hypcore.datasets.hierarchy(300, dim=3).points)
        words = [path if word == "x.npy" else word for word in line.split()]
        assert cli.main([*words, "--json"]) == 0
    fields = json.loads(output.buffer.getvalue())
    return {name: type(value).__name__ for name, value in fields.items()}


def _manual(checkout):
    """Each page's name, and its blocks of code."""
    for page in [checkout / "README.md", *sorted(checkout.glob("docs/**/*.md"))]:
        if blocks := re.findall(r"(?ms)^```(?:python|sh)\n.*?^```\n", page.read_text()):
            yield "\n".join([f"=== {page.relative_to(checkout).as_posix()}\n", *blocks])


def _with_an_entry_on_each_line(found):
    def lines(part):
        if isinstance(part, list):
            return json.dumps(part, indent=1)
        entries = (f" {json.dumps(name)}: {json.dumps(value)}" for name, value in part.items())
        return "{\n" + ",\n".join(entries) + "\n}"

    return "{" + ",\n".join(f'"{name}": {lines(part)}' for name, part in found.items()) + "}\n"


if __name__ == "__main__":
    checkout, folder = map(Path, sys.argv[1:])
    folder.mkdir(exist_ok=True)
    (folder / "interface.json").write_text(_with_an_entry_on_each_line(interface()))
    (folder / "manual.txt").write_text("\n".join(_manual(checkout)))

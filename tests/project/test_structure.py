"""Imports point one way."""

import ast
import functools
import graphlib
import importlib.util
import re

from tests.support import ROOT

PACKAGE = ROOT / "torch_hypcore"

# A part may import those on earlier lines only.
LAYERS = [
    {"_util"},
    {"_stored"},
    {"geometry"},
    {"ops", "datasets", "io"},
    {"rows"},
    {"selection"},
    {"clustering", "neighbors"},
    {"training", "distributed"},
    {"integrations", "plot"},
    {"__init__"},
    {"cli"},
    {"__main__"},
]
MODULES = {".".join(p.relative_to(PACKAGE).with_suffix("").parts): p for p in PACKAGE.rglob("*.py")}


@functools.cache
def imports_of(name):
    return set(_imports(name))


def _imports(name):
    package = f"torch_hypcore.{name}".rpartition(".")[0]
    for node in ast.walk(ast.parse(MODULES[name].read_text())):
        if isinstance(node, ast.Import):
            assert not any(alias.name.startswith("torch_hypcore") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            source = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            if source.startswith("torch_hypcore"):
                for alias in node.names:
                    yield module_of(f"{source}.{alias.name}".split(".")[1:])


def module_of(parts):
    candidates = (parts, [*parts, "__init__"], parts[:-1], [*parts[:-1], "__init__"])
    return next(name for name in map(".".join, candidates) if name in MODULES)


def test_parts_import_only_from_lower_layers():
    height = {part: level for level, parts in enumerate(LAYERS) for part in parts}
    for name in MODULES:
        own = name.split(".")[0]
        for other in {found.split(".")[0] for found in imports_of(name)} - {own}:
            assert height[other] < height[own], f"{name} imports {other}"


def test_no_modules_import_each_other():
    graph = {name: imports_of(name) for name in MODULES}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(MODULES)


def test_no_test_imports_another():
    for path in (ROOT / "tests").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import | ast.ImportFrom):
                names = [getattr(node, "module", None) or "", *(alias.name for alias in node.names)]
                parts = [part for name in names for part in name.split(".")]
                assert not any(part.startswith(("test_", "conftest")) for part in parts), path


def test_no_zip_spells_out_that_it_is_not_strict():
    """The compiler of torch 2.6 takes `strict=False` for True."""
    files = (ROOT / "torch_hypcore").rglob("*.py")
    assert not [path.name for path in files if re.search(r"zip\(.*strict=False", path.read_text())]

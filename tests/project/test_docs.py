"""The README and the manual: every block runs, every link leads somewhere, every name is told."""

import doctest
import inspect
import re

import pytest

import torch_hypcore
from tests.support import ROOT, manual
from tests.support.manual import FENCE, PAGES
from torch_hypcore import datasets, distributed, geometry, io, plot, training
from torch_hypcore.selection import paper

EACH_PAGE = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


@EACH_PAGE
def test_the_code_runs(page, tmp_path, monkeypatch):
    assert {kind for kind, _ in FENCE.findall(page.read_text())} <= {"python", "sh", "text", "math"}
    manual.run(manual.programs(page.read_text()), tmp_path, monkeypatch)


@EACH_PAGE
def test_make_targets_exist(page):
    targets = re.search(r"^\.PHONY: (.*)", (ROOT / "Makefile").read_text(), re.MULTILINE)[1].split()
    shell = "".join(code for kind, code in FENCE.findall(page.read_text()) if kind == "sh")
    named = re.findall(r"(?:^|`|=\S+ )make ([\w-]+)", shell, re.MULTILINE)
    assert set(named) <= set(targets)


@EACH_PAGE
def test_links_lead_somewhere(page):
    for link in re.findall(r"\]\((?!https?:)([^)]+)\)", FENCE.sub("", page.read_text())):
        name, _, anchor = link.partition("#")
        target = page.parent / name if name else page
        assert target.exists(), link
        if anchor:
            titles = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", t.lower()).replace(" ", "-") for t in titles]


def test_the_readme_lists_every_page():
    readme = PAGES[0].read_text()
    assert [
        page.name for page in PAGES[1:] if f"({page.relative_to(ROOT).as_posix()})" not in readme
    ] == []


def test_the_menu_of_the_site_lists_every_page():
    listed = re.findall(r"[\w/-]+\.md$", (ROOT / "mkdocs.yml").read_text(), re.MULTILINE)
    assert sorted(ROOT / "docs" / name for name in listed) == PAGES[1:]


PUBLIC = [
    pytest.param(value, id=f"{module.__name__}.{name}")
    for module in (torch_hypcore, datasets, distributed, geometry, io, paper, plot, training)
    for name in module.__all__
    if not inspect.ismodule(value := getattr(module, name)) and value is not io.FileError
]


@pytest.mark.parametrize("value", PUBLIC)
def test_each_public_name_has_shapes_and_an_example(value):
    assert doctest.DocTestParser().get_examples(value.__doc__)
    assert (
        re.search(r"\[[^\]]*\b(n|m|k|D|dim|rows)\b", value.__doc__)
        or value is torch_hypcore.backends
    )


@pytest.mark.parametrize("value", PUBLIC)
def test_each_public_name_is_in_the_reference_and_says_what_it_returns_and_raises(value):
    assert re.search(rf"^::: .*\.{value.__name__}$", (ROOT / "docs/api.md").read_text(), re.M)
    calls = [getattr(value, name) for name in ("forward", "select", "fit") if hasattr(value, name)]
    for call in [value] if inspect.isfunction(value) else calls:
        assert "Returns:" in call.__doc__
        assert "Raises:" in call.__doc__ or call is torch_hypcore.backends

"""Renders mathematics and the examples in docstrings, and stops the build at a faulty docstring."""

from __future__ import annotations

import logging
import re
from typing import Any

import griffe
import markdown
from latex2mathml.converter import convert

_MATH = re.compile(r"^```math\n(.*?)\n```$", re.DOTALL | re.MULTILINE)
_INLINE_MATH = re.compile(r"\$`(.+?)`\$")
_DOCTEST = re.compile(r"^>>> .*(?:\n.+)*", re.MULTILINE)
_BEFORE_FENCES = 28  # the priority of pymdownx.superfences is 25


class Mathematics(markdown.Extension, markdown.preprocessors.Preprocessor):
    """Turns GitHub's notation into MathML, which needs no script."""

    def extendMarkdown(self, md: markdown.Markdown) -> None:
        md.preprocessors.register(self, "mathematics", _BEFORE_FENCES)

    def run(self, lines: list[str]) -> list[str]:
        text = _INLINE_MATH.sub(lambda span: convert(span[1]), "\n".join(lines))
        text = _MATH.sub(lambda block: f"<div>{convert(block[1], display='block')}</div>", text)
        return text.split("\n")


class FenceDoctests(griffe.Extension):
    """Markdown would take their prompts for quotations."""

    def on_instance(self, *, obj: griffe.Object, **_: Any) -> None:
        if obj.docstring is not None:
            obj.docstring.value = _DOCTEST.sub(r"```pycon\n\g<0>\n```", obj.docstring.value)


class _Strict(logging.Handler):
    """Zensical's strict mode does not hear mkdocstrings, which warns of an unknown argument."""

    def emit(self, record: logging.LogRecord) -> None:
        raise RuntimeError(record.getMessage())


logging.getLogger("mkdocs.plugins").addHandler(_Strict(logging.WARNING))

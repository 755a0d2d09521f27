"""The programs in each release's manual still run. They are kept as they were, in manual.txt."""

import re
from pathlib import Path

import pytest

from tests.support import manual


def pages_that_no_other_test_runs():
    """Each page up to its last block that neither today's manual nor another release's has."""
    known = {block for page in manual.PAGES for block in manual.programs(page.read_text())}
    for path in sorted(Path(__file__).parent.glob("*/manual.txt")):
        _, *parts = re.split(r"^=== (.*)\n", path.read_text(), flags=re.MULTILINE)
        for name, text in zip(parts[::2], parts[1::2], strict=True):
            blocks = manual.programs(text)
            while blocks and blocks[-1] in known:
                blocks.pop()
            if blocks:
                known.update(blocks)
                yield pytest.param(blocks, id=f"{path.parent.name} {name}")


@pytest.mark.parametrize("blocks", list(pages_that_no_other_test_runs()))
def test_the_code_runs(blocks, tmp_path, monkeypatch):
    manual.run(blocks, tmp_path, monkeypatch)

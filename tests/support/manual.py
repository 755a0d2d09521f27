"""Runs the code on a page of a manual."""

import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

from tests.support import ROOT, fresh
from torch_hypcore import cli

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
FENCE = re.compile(r"^```(\w*)\n(.*?)^```$", re.DOTALL | re.MULTILINE)

# Such a block cannot run inside the tests. test_install.py and .ci/run do what it does.
_SETS_UP = re.compile(r"^(\w+=\S+ )*(make|pip install) ", re.MULTILINE)
# These need no shell, and a new Python process would take longer than they do.
_PLAIN_COMMAND = re.compile(
    r"""^((?:hypcore|(?:\w+=\w+ )*torchrun) [^|&;<>*$`\n]*|python -c "[^"$`]*")$""", re.MULTILINE
)


def programs(text):
    """The language and the code of each block that can run, in order."""
    return [
        (language, code)
        for language, code in FENCE.findall(text)
        if language == "python" or (language == "sh" and not _SETS_UP.search(code))
    ]


def run(blocks, folder, monkeypatch):
    """Later blocks see the names and the files that earlier ones made."""
    monkeypatch.chdir(folder)
    monkeypatch.setenv("MPLBACKEND", "agg")
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    # The ranks of torchrun are then forks of it, which need not import torch again.
    monkeypatch.setenv("PET_START_METHOD", "fork")
    monkeypatch.setenv("PET_RUN_PATH", "1")
    namespace = {"__name__": "__main__"}
    for language, code in blocks:
        if language == "python":
            exec(compile(code, "manual", "exec"), namespace)
        else:
            _run_shell(code)


def _run_shell(code):
    for part in _PLAIN_COMMAND.split(code.replace("\\\n", "")):
        if _PLAIN_COMMAND.fullmatch(part):
            program, *words = shlex.split(part, comments=True)
            if program == "hypcore":
                assert cli.main(words) == 0, part
            elif program == "python":
                exec(words[1], {"__name__": "__main__"})
            else:
                settings, _, line = part.partition("torchrun")
                environment = os.environ | dict(word.split("=") for word in settings.split())
                launch = f"from torch.distributed.run import main; main({shlex.split(line)})"
                fresh.run(launch, Path.cwd(), environment)
        elif part.strip():
            subprocess.run(["bash", "-euo", "pipefail", "-c", part], check=True, timeout=300)

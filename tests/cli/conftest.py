import numpy as np
import pytest

from tests.support.command import Outcome, X
from torch_hypcore.cli import main


@pytest.fixture
def hypcore(capsys, tmp_path, monkeypatch, set_threads):
    """Runs the command in a folder that holds x.npy."""
    set_threads(1)  # many small calls, and threads stall each other on a busy machine
    monkeypatch.chdir(tmp_path)
    np.save("x.npy", X)
    return lambda line, *more: Outcome(main([*line.split(), *map(str, more)]), *capsys.readouterr())

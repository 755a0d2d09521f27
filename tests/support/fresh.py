"""Runs code in a process that has imported torch, but nothing of the package or its neighbours.

Each is a fork of one server, so the seconds that the import of torch takes are spent only once.
"""

import gc
import multiprocessing
import os
import sys
import tempfile
from pathlib import Path

_CONTEXT = multiprocessing.get_context("forkserver")
_CONTEXT.set_forkserver_preload(["torch"])


def run(code, folder=".", environment=None, path=(), timeout=300):
    """What `code` prints, as with `python -c`. It must succeed. `path` goes before `sys.path`."""
    environment = dict(os.environ if environment is None else environment)
    with tempfile.TemporaryDirectory() as scratch:
        out, err = Path(scratch, "out"), Path(scratch, "err")
        process = _CONTEXT.Process(target=_main, args=(code, folder, environment, path, out, err))
        process.start()
        try:
            process.join(timeout)
            assert process.exitcode == 0, f"status {process.exitcode}\n{err.read_text()}"
        finally:
            process.kill()
        return out.read_text()


def _main(code, folder, environment, path, out, err):
    gc.freeze()  # or a collection would copy all of the server's pages
    for descriptor, file in enumerate((out, err), 1):
        os.dup2(os.open(file, os.O_WRONLY | os.O_CREAT | os.O_APPEND), descriptor)
    assert "torch_hypcore" not in sys.modules
    os.chdir(folder)
    os.environ.clear()
    os.environ.update(environment)
    sys.path[:0] = map(str, path)
    exec(code, {"__name__": "__main__"})

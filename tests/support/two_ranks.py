"""Runs a function on two gloo ranks over loopback, with the environment that torchrun sets."""

import datetime
import gc
import importlib
import os
import signal
import socket
import subprocess
import sys
from pathlib import Path

import torch
import torch.distributed as dist

from tests.support import ROOT

OFFLINE = {"HF_HUB_OFFLINE": "1", "HF_HUB_DISABLE_TELEMETRY": "1", "CUDA_VISIBLE_DEVICES": ""}


def launch(function, folder):
    """What `function(folder)` returns on each rank. It calls `join` when it wants the group."""
    loopback = next(name for _, name in socket.if_nameindex() if name.startswith("lo"))
    environment = {**os.environ, **OFFLINE, "GLOO_SOCKET_IFNAME": loopback, "OMP_NUM_THREADS": "1"}
    with subprocess.Popen(
        [sys.executable, "-m", __name__, function.__module__, function.__name__, folder],
        cwd=ROOT,
        env=environment,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        start_new_session=True,
    ) as process:
        try:
            output = process.communicate(timeout=600)[0]
        except BaseException:
            os.killpg(process.pid, signal.SIGKILL)
            raise
    assert process.returncode == 0, output[-8000:]
    return [torch.load(folder / f"rank{rank}.pt", weights_only=False) for rank in range(2)]


def join(folder):
    """Through a file, so that no port is opened for the meeting."""
    rank, timeout = int(os.environ["RANK"]), datetime.timedelta(seconds=120)
    dist.init_process_group("gloo", f"file://{folder}/store", timeout, world_size=2, rank=rank)
    return rank


def _one_rank(rank, function, folder):
    os.environ.update(RANK=str(rank), LOCAL_RANK=str(rank), WORLD_SIZE="2", LOCAL_WORLD_SIZE="2")
    os.environ.update(MASTER_ADDR="127.0.0.1", MASTER_PORT="0")
    torch.save(function(folder), folder / f"rank{rank}.pt")
    dist.barrier()
    dist.destroy_process_group()


if __name__ == "__main__":
    # The ranks are forks of this fresh process, so that the slow imports are made once.
    module, name, folder = sys.argv[1:]
    gc.disable()  # imports make many objects and little garbage
    arguments = getattr(importlib.import_module(module), name), Path(folder)
    gc.freeze()
    gc.enable()
    torch.multiprocessing.start_processes(_one_rank, arguments, nprocs=2, start_method="fork")

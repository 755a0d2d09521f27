"""Runs a function on two gloo ranks over loopback, with the environment that torchrun sets."""

import contextlib
import datetime
import gc
import os
import socket
import sys
import time

import torch
import torch.distributed as dist

OFFLINE = {"HF_HUB_OFFLINE": "1", "HF_HUB_DISABLE_TELEMETRY": "1", "CUDA_VISIBLE_DEVICES": ""}


def launch(function, folder):
    """What `function(folder)` returns on each rank. It calls `join` when it wants the group."""
    # A fork has this process's imports. But autograd refuses one once it has threads for a GPU.
    method = "spawn" if torch.cuda.is_available() else "fork"
    ranks = torch.multiprocessing.start_processes(
        _one_rank, (function, folder), nprocs=2, join=False, start_method=method
    )
    deadline = time.monotonic() + 600
    try:
        while not ranks.join(timeout=10):
            assert time.monotonic() < deadline, "the ranks hang"
    finally:
        for process in ranks.processes:
            process.kill()
    return [torch.load(folder / f"rank{rank}.pt", weights_only=False) for rank in range(2)]


def join(folder):
    """Through a file, so that no port is opened for the meeting."""
    rank, timeout = int(os.environ["RANK"]), datetime.timedelta(seconds=120)
    dist.init_process_group("gloo", f"file://{folder}/store", timeout, world_size=2, rank=rank)
    return rank


def take_turns():
    """Keeps the threads that this process starts from interrupting others when they wake.

    gloo's reading thread spins for a whole time slice if it interrupts the holder of its lock.
    """
    if sys.platform == "linux":
        with contextlib.suppress(OSError):  # a sandbox may refuse, and then ranks are only slower
            os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))


def forget_accelerate():
    """All its objects in a process share one state."""
    if state := sys.modules.get("accelerate.state"):
        for shared in (state.AcceleratorState, state.GradientState, state.PartialState):
            shared._reset_state()


def _one_rank(rank, function, folder):
    gc.freeze()  # or a collection would copy all of the parent's pages
    torch.set_num_threads(1)  # the parent's OpenMP threads are not in a fork
    take_turns()
    forget_accelerate()
    loopback = next(name for _, name in socket.if_nameindex() if name.startswith("lo"))
    os.environ.update(OFFLINE, GLOO_SOCKET_IFNAME=loopback, OMP_NUM_THREADS="1")
    os.environ.update(RANK=str(rank), LOCAL_RANK=str(rank), WORLD_SIZE="2", LOCAL_WORLD_SIZE="2")
    os.environ.update(MASTER_ADDR="127.0.0.1", MASTER_PORT="0")
    torch.save(function(folder), folder / f"rank{rank}.pt")
    dist.barrier()
    dist.destroy_process_group()

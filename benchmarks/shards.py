"""The command on 5 million rows of 64 float32 values in Parquet shards, beside pyarrow's scan."""

from __future__ import annotations

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from torch_hypcore import datasets

from .timing import duration, figure, ratio, table

_SHARDS, _ROWS, _DIM = 5, 1_000_000, 64
_CALLS = (
    "--size 256",
    "--objective representatives --size 256",
    "--objective stratified --size 256",
    "--k 16 --eps 0.25",
)
_NEEDED_PASSES = 2  # one for the outermost rows or for a sample, and one to place every row
_MEASURED_COMMAND = """
import json, re, sys, time
import pyarrow.compute, pyarrow.parquet
from torch_hypcore.cli import main

def own(file, field):
    return int(re.search(field + r":\\s+(\\d+)", open("/proc/self/" + file).read())[1])

start, read = time.process_time(), own("io", "rchar")
status = main()
seconds = time.process_time() - start
print(json.dumps([seconds, own("io", "rchar") - read, 1024 * own("status", "VmHWM")]))
sys.exit(status)
"""


def run() -> None:
    if sys.platform != "linux":
        print("\nThe shards benchmark reads memory from /proc, and so needs Linux.")
        return
    with tempfile.TemporaryDirectory() as folder:
        _write(Path(folder))
        title = f"hypcore select on {4e-6 * _SHARDS * _ROWS * _DIM:,.0f} MB of rows in Parquet"
        header = ["flags", "route", "peak memory", "passes", "time", "pyarrow's scan"]
        table(title, [*header, "scans for each pass needed"], _rows(Path(folder)))


def _write(folder: Path) -> None:
    """Each shard is one row group. They hold one hierarchy, with its columns in other orders."""
    x = datasets.hierarchy(_ROWS, dim=_DIM).points.float()
    for shard in range(_SHARDS):
        vectors = pa.FixedSizeListArray.from_arrays(x.roll(shard, 1).flatten().numpy(), _DIM)
        ids = pa.array(range(shard * _ROWS, (shard + 1) * _ROWS)).cast(pa.string())
        pq.write_table(pa.table({"id": ids, "v": vectors}), folder / f"part-{shard}.parquet")


def _rows(folder: Path) -> Iterator[list[str]]:
    """CPU time of one thread, after start-up. Passes are the bytes read over the files' size."""
    size = sum(shard.stat().st_size for shard in folder.iterdir())
    for flags in _CALLS:
        command = ["select", str(folder), *flags.split(), "--labels", "--json", "-q"]
        output = subprocess.check_output(
            [sys.executable, "-c", _MEASURED_COMMAND, *command],
            env={**os.environ, "OMP_NUM_THREADS": "1"},
        )
        report, (seconds, read, peak) = map(json.loads, output.splitlines())
        scan = _scan(folder)
        yield [
            *(f"`{flags}`", report["route"], f"{peak / 1e6:,.0f} MB", figure(read / size)),
            *(duration(seconds), duration(scan), ratio(seconds / (_NEEDED_PASSES * scan))),
        ]


def _scan(folder: Path) -> float:
    """The CPU seconds in which pyarrow decodes the vectors on one thread."""
    start = time.process_time()
    for shard in folder.iterdir():
        for _ in pq.ParquetFile(shard).iter_batches(columns=["v"], use_threads=False):
            pass
    return time.process_time() - start

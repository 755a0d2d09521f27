"""Selection by chunks, as the command does it."""

from torch_hypcore._util.progress import Progress
from torch_hypcore.io import Table
from torch_hypcore.rows.sources import Chunked, OnDisk


def from_disk(module, x, chunk_size=2, generator=None, **columns):
    rows = Chunked(Table(x, ".npy"), module.options, x.device, chunk_size, Progress(wanted=False))
    return module.select_from(OnDisk(rows, columns), generator).indices

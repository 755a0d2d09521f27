"""Several files as one table."""

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import torch

from torch_hypcore.io import labels_at, read

X = torch.rand(9, 2, generator=torch.Generator().manual_seed(0), dtype=torch.float64) / 2
WHOLE = pa.table({"v": X.tolist(), "name": list("abcdefghi"), "flag": [True, False, True] * 3})


def test_records_come_in_the_order_asked(tmp_path):
    for place, (start, count) in enumerate([(0, 4), (4, 0), (4, 2), (6, 3)]):
        pq.write_table(WHOLE.slice(start, count), tmp_path / f"{place}.parquet")
    records = read(str(tmp_path)).records
    assert records.names == WHOLE.column_names
    for rows in ([8, 0, 4, 3, 8], [5], []):
        rows = np.array(rows, np.int64)
        assert records.take(rows).to_pydict() == WHOLE.take(rows).to_pydict()
    assert records.take(slice(3, 7), ["name"]).to_pydict() == {"name": list("defg")}


def test_a_column_that_a_shard_lacks_is_null(tmp_path):
    pq.write_table(WHOLE.slice(0, 4).drop_columns("flag"), tmp_path / "0.parquet")
    pq.write_table(WHOLE.slice(4), tmp_path / "1.parquet")
    taken = read(str(tmp_path)).records.take(np.array([5, 1]), ["flag"])
    assert taken.to_pydict() == {"flag": [True, None]}


def test_arrays_have_no_records_and_take_the_widest_dtype(tmp_path):
    np.save(tmp_path / "0.npy", X[:4].half())
    np.save(tmp_path / "1.npy", X[4:])
    table = read(str(tmp_path))
    assert table.records is None
    assert table.take(slice(None)).equal(torch.cat([X[:4].half().double(), X[4:]]))


def test_scattered_labels_come_in_the_order_asked(tmp_path):
    for shard in range(2):
        names = [f"row {row}" for row in range(1000 * shard, 1000 * (shard + 1))]
        table = pa.table({"v": [[0.1, 0.2]] * 1000, "name": names})
        pq.write_table(table, tmp_path / f"part-{shard}.parquet", row_group_size=700)
    rows = [1999, 3, 990, 1010, 3, 699, 700, 0, 1500]
    assert labels_at(read(str(tmp_path)).labels, rows) == [f"row {row}" for row in rows]

"""A table as a Dask DataFrame, whose tasks each read and check a part of one file."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import pandas as pd

from gpdask.io import limits
from gpdask.io.cells import Part
from gpdask.io.columns import ColumnLabels, ColumnReader, as_kinds
from gpdask.io.sources import TableFile, unpacking
from gpdask.runtime.graph import Graph
from gpdask.storage.relay import SharedInput


class _Partition(NamedTuple):
    file: SharedInput
    part: Part
    reader: ColumnReader
    #: The rows or lines of the files before this one.
    offset: int


def _read_table(job: _Partition, dates: dict[str, Any], labels: ColumnLabels) -> pd.DataFrame:
    try:
        with unpacking(job.file):
            table = job.reader.read(job.part.chunks(job.file, job.reader.positions))
    except (ValueError, OSError) as error:
        error.__context__ = None  # if that cannot be pickled, the client gets a bare Exception
        raise
    table = labels.on(as_kinds(table, dates, job.reader.path))
    table.index = (table.index + job.offset).astype("i8")
    return table


def _split(split: Any, file: SharedInput) -> list[Part]:
    with unpacking(file):
        return list(split(file))


def _parts(files: Sequence[TableFile], shared: Sequence[SharedInput]) -> list[list[Part]]:
    """The parts of each file. Text has to be read once to find its lines, which workers do."""
    if all(file.source.length is not None for file in files):
        return [_split(file.source.split, one) for file, one in zip(files, shared)]
    graph = Graph()
    tasks = [graph.add("lines", _split, f.source.split, one) for f, one in zip(files, shared)]
    return graph.compute(tasks, "lines")


def from_memory(table: pd.DataFrame) -> Any:
    """A table whose format can only be read whole."""
    import dask.dataframe as dd

    lazy = dd.from_pandas(table, chunksize=limits.PARTITION_ROWS)
    return lazy.map_partitions(ColumnLabels(table.attrs, {}).on, meta=table.iloc[:0])


def from_files(
    files: Sequence[TableFile],
    readers: Sequence[ColumnReader],
    sample: pd.DataFrame,
    labels: ColumnLabels,
) -> Any:
    """The table whose first rows are ``sample``. Each partition has its types and its labels."""
    import dask.dataframe as dd
    from dask.dataframe.utils import clear_known_categories

    shared, jobs, offset = [file.shared() for file in files], list[_Partition](), 0
    for one, parts, reader in zip(shared, _parts(files, shared), readers):
        jobs += [_Partition(one, part, reader, offset) for part in parts]
        offset += parts[-1].last if parts else 0
    if not jobs:
        return from_memory(labels.on(sample))
    meta = clear_known_categories(sample.iloc[:0].set_axis(pd.Index([], "i8")))
    dates = {name: kind for name, kind in sample.dtypes.items() if kind.kind == "M"}
    return dd.from_map(
        _read_table,
        jobs,
        args=[dates, labels],
        meta=labels.on(meta),
        divisions=(*(job.offset + job.part.first for job in jobs), offset),
        label="read-table",
        enforce_metadata=False,
    )

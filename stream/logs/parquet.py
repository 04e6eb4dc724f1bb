"""Parquet files, through pyarrow."""

import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from typing import IO, Any

from ..extras import require
from ..model import UsageError
from ..wire.records import Lost, Row
from .findings import Findings
from .options import ReadOptions
from .spelling.columns import Columns
from .spelling.fields import Speller
from .spelling.values import PER_SECOND

MAGIC = b"PAR1"
_BATCH = 4096


class ParquetReader:
    unit = "row"

    def __init__(self, options: ReadOptions, note: Callable[[str], None], findings: Findings) -> None:
        require("pyarrow", "parquet", "reading Parquet")
        self._speller = Speller(options, Columns(options, note), note, findings, "Parquet", unit=self.unit)
        self.fraction = 0.0

    def rows(self, source: str | Iterator[bytes]) -> Iterator[list[Row]]:
        """`source` is a path, or bytes. Those are put in a file first, as the format is read from its end."""
        import pyarrow
        import pyarrow.parquet

        with ExitStack() as stack:
            if isinstance(source, str):
                file: IO[bytes] = stack.enter_context(open(source, "rb"))
            else:
                file = stack.enter_context(tempfile.TemporaryFile())
                file.writelines(source)
            done = 0
            try:
                table = pyarrow.parquet.ParquetFile(file)
                for batch in table.iter_batches(_BATCH):
                    records = _records(pyarrow.Table.from_batches([batch]))
                    yield self._speller.feed(list(enumerate(records, done + 1)))
                    done += len(records)
                    self.fraction = done / max(done, table.metadata.num_rows, 1)
            except UsageError:
                raise
            except (pyarrow.ArrowException, OSError, ValueError, OverflowError) as error:
                reason = f"the Parquet data is damaged or cut off ({' '.join(str(error).split())[:200]})"
                yield [*self._speller.settle(), (done + 1, Lost(reason))]
            else:
                yield self._speller.settle()


def _records(table: Any) -> list[Any]:
    """The rows, with nested columns flat, and with numbers and text in place of Arrow's richer types."""
    from pyarrow import types

    while any(map(types.is_struct, table.schema.types)):
        table = table.flatten()
    columns = []
    for column in table.columns:
        if types.is_timestamp(column.type) or types.is_duration(column.type):
            scale = PER_SECOND[column.type.unit]
            columns.append([count and count / scale for count in column.cast("int64").to_pylist()])
        elif types.is_decimal(column.type):
            columns.append(column.cast("float64").to_pylist())
        else:
            columns.append((column.cast("string") if types.is_temporal(column.type) else column).to_pylist())
    return [dict(zip(table.column_names, row, strict=True)) for row in zip(*columns, strict=True)]

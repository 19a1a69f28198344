"""Workbooks, Parquet and MATLAB files, each turned into the lines of a text table.

So their headers, times and missing values mean what they do in a CSV.
"""

import csv
import io
import zipfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from itertools import islice
from pathlib import Path

from hil.errors import InputError
from hil.recordings import matlab_file, names
from hil.recordings.csv_file import read_csv
from hil.recordings.job import Job, check_size
from hil.recordings.signals import Table
from hil.recordings.source import Source

MAX_WORKBOOK_BYTES = 512 << 20  # unzipped; the library holds a whole sheet in memory
_CELLS_PER_RUN = 100_000


class _Rows:
    """`count` rows of any values, as `read_csv` takes them."""

    def __init__(
        self, path: Path, rows: Iterable[Sequence[object]], count: int, width: int, job: Job
    ) -> None:
        check_size(count * width)
        self.path, self.share = path, 0.0
        self._rows, self._count, self._width, self._job = iter(rows), count, width, job

    def texts(self) -> Iterator[str]:
        done = 0
        while run := list(islice(self._rows, _CELLS_PER_RUN // max(self._width, 1) + 1)):
            text = io.StringIO()
            csv.writer(text, delimiter="\t", lineterminator="\n").writerows(run)
            done += len(run)
            self.share = min(done / max(self._count, 1), 1.0)
            yield text.getvalue()
            self._job.progress(self.share)


def reader_of(head: bytes) -> Callable[[Source, Job], list[Table]] | None:
    readers = {
        (b"PK\x03\x04", b"\xd0\xcf\x11\xe0"): _read_workbook,
        (b"PAR1",): _read_parquet,
        (b"MATLAB 5", b"MATLAB 7"): _read_matlab,
    }
    return next((read for starts, read in readers.items() if head.startswith(starts)), None)


@contextmanager
def _library(kind: str, extra: str = "") -> Iterator[None]:
    try:
        yield
    except ImportError:
        raise InputError(
            f"this is {kind}: to read it, pip install 'wadc-hil{extra}', or save it as CSV"
        ) from None
    except (InputError, MemoryError):
        raise
    except Exception as error:  # each library has errors of its own for a damaged file
        raise InputError(
            f"this cannot be read as {kind} ({names.clean(str(error))[:100]}): "
            "if it is an archive, unpack it; else save it as CSV"
        ) from None


def _read_workbook(source: Source, job: Job) -> list[Table]:
    """Every sheet that holds a table. A sheet's name may say the quantity."""
    with _library("a workbook"):
        from python_calamine import CalamineWorkbook

        if source.head.startswith(b"PK"):
            with zipfile.ZipFile(source.path) as archive:
                if sum(each.file_size for each in archive.infolist()) > MAX_WORKBOOK_BYTES:
                    limit = f"{MAX_WORKBOOK_BYTES >> 20} MiB"
                    raise InputError(f"unzipped, it is past the limit of {limit}: save it as CSV")
        with source.path.open("rb") as file:
            book = CalamineWorkbook.from_filelike(file)
    tables, problems = [], []
    for name in book.sheet_names:
        with _library("a workbook"):
            sheet = book.get_sheet_by_name(name)
        if not sheet.height:
            continue
        rows = ([_cell(value) for value in row] for row in sheet.iter_rows())
        said = names.describe(names.clean(name))
        own = replace(job, quantity=job.quantity)
        if said and not said.site and said.quantity in names.SIGNALS:
            own.quantity = said.quantity, said.unit
        try:
            tables += read_csv(_Rows(source.path, rows, sheet.height, sheet.width, job), own)
        except InputError as error:
            problems.append((sheet.height, f"sheet {names.clean(name)!r}: {error}"))
    if not tables:
        raise InputError(max(problems, default=(0, "the workbook is empty"))[1])
    for _, problem in problems:
        job.note(f"left out {problem}")
    return tables


def _cell(value: object) -> object:
    if isinstance(value, float) and value.is_integer():
        return int(value)
    return " ".join(value.split()) if isinstance(value, str) else value


def _read_parquet(source: Source, job: Job) -> list[Table]:
    with _library("a Parquet file", "[parquet]"):
        import pyarrow
        from pyarrow import parquet

        file = parquet.ParquetFile(source.path)
    headers = file.schema_arrow.names

    def rows() -> Iterator[Sequence[object]]:
        yield [name.replace("__index_level_0__", "") for name in headers]
        with _library("a Parquet file"):
            for batch in file.iter_batches(_CELLS_PER_RUN // len(headers) + 1):
                # Python's own times end at microseconds.
                columns = (
                    each.cast("string") if pyarrow.types.is_timestamp(each.type) else each
                    for each in batch.columns
                )
                yield from zip(*(each.to_pylist() for each in columns), strict=True)

    return read_csv(_Rows(source.path, rows(), file.metadata.num_rows, len(headers), job), job)


def _read_matlab(source: Source, job: Job) -> list[Table]:
    try:
        return _read_matlab_arrays(source, job)
    except InputError as error:
        if matlab_file.OBJECTS_NOTE in job.notes:  # what is missing may be in one of them
            raise InputError(f"{error}. {matlab_file.OBJECTS_NOTE}") from None
        raise


def _read_matlab_arrays(source: Source, job: Job) -> list[Table]:
    with _library("a MATLAB file", "[matlab]"):
        columns = matlab_file.read_columns(source.path, job)
    count = len(columns[0][1])

    def rows() -> Iterator[Sequence[object]]:
        yield [header for header, _ in columns]
        for start in range(0, count, 1000):
            yield from zip(
                *(each[start : start + 1000].tolist() for _, each in columns), strict=True
            )

    return read_csv(_Rows(source.path, rows(), count, len(columns), job), job)

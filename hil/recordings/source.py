"""A file's content in bounded pieces, whether it is gzipped and however its text is encoded."""

import codecs
import gzip
import io
import zlib
from collections.abc import Iterator
from pathlib import Path

from hil.errors import InputError
from hil.recordings.job import Job

MAX_BYTES = 4 << 30
MAX_LINE_CHARACTERS = 1 << 20
MAX_EXPANSION = 400  # measurements shrink 3 to 10 times in gzip, and filler 1000 times
_PIECE_BYTES = 1 << 20
_GZIP = b"\x1f\x8b"
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
# Without a mark, wide encodings show by where the zero bytes of ASCII characters fall.
_ZERO_BYTES = {
    (False, True, True, True): "utf-32-le",
    (True, True, True, False): "utf-32-be",
    (False, True, False, True): "utf-16-le",
    (True, False, True, False): "utf-16-be",
}


def find_encoding(head: bytes, job: Job) -> str:
    for mark, name in _MARKS:
        if head.startswith(mark):
            return name
    if job.options.encoding:
        return job.options.encoding
    lanes = [head[start:4096:4] for start in range(4)]
    zeros = tuple(2 * lane.count(0) > len(lane) for lane in lanes)
    if zeros in _ZERO_BYTES:
        return _ZERO_BYTES[zeros]
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeDecodeError:
        # Digits are the same in every code page, so only names can come out wrong.
        job.note("not UTF-8, so read as Windows-1252; if names look wrong, use --encoding")
        return "cp1252"
    return "utf-8"


class _SmallReads(io.RawIOBase):
    """Keeps gzip from reading far ahead, so that the file's position tells the expansion."""

    def __init__(self, file: io.BufferedIOBase) -> None:
        self._file = file

    def read(self, size: int = -1) -> bytes:
        return self._file.read(min(size, 4096))


class Source:
    """One file. `head` is the start of its content, `share` how much of it has been read."""

    def __init__(self, path: Path, job: Job) -> None:
        if not path.is_file():
            raise InputError("not a regular file" if path.exists() else "no such file")
        self.path = path
        self.share = 0.0
        self._job = job
        self._size = path.stat().st_size
        self._cut_short = False
        self.head = next(self.pieces(), b"")
        if not self.head:
            raise InputError("the file is empty")

    def pieces(self) -> Iterator[bytes]:
        with self.path.open("rb") as file:
            zipped = file.peek(2)[:2] == _GZIP
            stream = gzip.GzipFile(fileobj=_SmallReads(file)) if zipped else file
            done = 0
            while piece := self._read_piece(stream):
                done += len(piece)
                self.share = min(file.tell() / self._size, 1.0)
                if max(done, self._size) > MAX_BYTES:
                    raise InputError(f"the content is past the limit of {MAX_BYTES >> 20} MiB")
                if done > _PIECE_BYTES and done > MAX_EXPANSION * file.tell():
                    raise InputError(f"gzip expands past the limit of {MAX_EXPANSION} times")
                yield piece
                self._job.progress(self.share)

    def _read_piece(self, stream: io.BufferedIOBase) -> bytes:
        piece = bytearray()
        try:
            # read1 hands over all that precedes a break in the stream; read would lose it.
            while len(piece) < _PIECE_BYTES and (more := stream.read1(_PIECE_BYTES)):
                piece += more
        except EOFError:
            self._cut_short = True
            self._job.note("the gzip stream is cut short; read as far as it goes")
        except (gzip.BadGzipFile, zlib.error) as error:
            raise InputError(f"damaged gzip: {error}") from None
        return bytes(piece)

    def texts(self) -> Iterator[str]:
        """Yield the text in runs of whole lines, with every kind of line end as a newline."""
        encoding = find_encoding(self.head, self._job)
        decoder = io.IncrementalNewlineDecoder(
            codecs.getincrementaldecoder(encoding)(errors="replace"), translate=True
        )
        rest = ""
        for piece in self.pieces():
            try:
                text = rest + decoder.decode(piece).replace("\ufeff", "")
            except UnicodeError:
                raise InputError(f"the text is not in {encoding}; check --encoding") from None
            if len(text.partition("\n")[0]) > MAX_LINE_CHARACTERS:
                raise InputError(f"a line is past the limit of {MAX_LINE_CHARACTERS} characters")
            lines, newline, rest = text.rpartition("\n")
            if newline:
                yield lines + newline
        # DOS ends a file with Ctrl-Z, and a power cut can leave zeros.
        if (rest := rest.rstrip("\0\x1a")) and not self._cut_short:
            yield rest

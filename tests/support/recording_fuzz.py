"""Fuzz targets for the recording readers: any file is refused, or gives a sound recording."""

import gzip
import tempfile
from pathlib import Path

import numpy as np
from support import exports

from hil.errors import InputError
from hil.recordings import read_recording

_SEED_ROWS = 12


def read_any_file(data):
    # The length picks the options, so that a seed stays an ordinary file.
    options = {"rate": 20} if len(data) % 8 == 0 else {}
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "input")
        path.write_bytes(data)
        try:
            recording = read_recording(path, **options)
        except InputError as error:
            assert str(error).isprintable()
            return
    assert recording.columns
    assert np.allclose(np.diff(recording.time_s), recording.step_s, rtol=0, atol=1e-3)
    assert all(text.isprintable() for text in (*recording.notes, *recording.columns))
    for values in recording.columns.values():
        assert values.shape == recording.time_s.shape
        assert np.isfinite(values).any()
        assert not np.isinf(values).any()


def csv_seeds():
    def short(text):
        return "\n".join(text.split("\n")[:_SEED_ROWS]) + "\n"

    epoch = short(exports.table(body=exports.rows(lambda at: f"{at.timestamp():.3f}")))
    split = exports.rows(lambda at: f"{at:%d/%m/%Y,%I:%M:%S.%f %p +0100}")
    tagged = [
        [row[0], *pair] for row in exports.rows() for pair in (("A:F", row[3]), ("A MW", "1"))
    ]
    texts = [
        epoch,
        "Title\n\n" + epoch.replace(",", ";").replace(".", ",").replace("A,", "A."),
        short(exports.terminal_export()),
        short(exports.jsis()),
        short(exports.table("Date,Time,V [kV],G1 rotor angle,G1 speed", split)),
        short(exports.table("Timestamp,Tag,Value", tagged)),
    ]
    return [*map(str.encode, texts), epoch.encode("utf-16"), gzip.compress(epoch.encode(), mtime=0)]


def comtrade_seeds():
    return [exports.combined_comtrade(kind) for kind in ("ASCII", "BINARY", "FLOAT32")]


TARGETS = {"csv": (read_any_file, csv_seeds), "comtrade": (read_any_file, comtrade_seeds)}

import pytest

from hil.recordings import read_recording


@pytest.fixture
def read(tmp_path):
    """Write each text or bytes to a file whose name tells nothing, and read them together."""

    def write_and_read(*contents, **options):
        paths = [tmp_path / f"file{number}" for number in range(len(contents))]
        for path, content in zip(paths, contents, strict=True):
            path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_recording(*paths, **options)

    return write_and_read

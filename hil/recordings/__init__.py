"""Recordings: users' files in, signals on one uniform time grid out; and the native CSV back."""

from hil.recordings.reader import read_recording
from hil.recordings.recording import Recording
from hil.recordings.stream_columns import StreamColumns
from hil.recordings.writer import RecordingWriter, write_recording

__all__ = ["Recording", "RecordingWriter", "StreamColumns", "read_recording", "write_recording"]

"""C37.118 frames from packet captures and raw byte files."""

from hil.pmu.capture.reader import Capture, Captured, is_capture, read_capture

__all__ = ["Capture", "Captured", "is_capture", "read_capture"]

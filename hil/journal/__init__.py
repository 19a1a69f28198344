"""The journal: all that a run took in and gave out, in one SQLite file. See docs/journal.md."""

from hil.journal.reader import JournalReader, Run, last_verified
from hil.journal.writer import Journal

__all__ = ["Journal", "JournalReader", "Run", "last_verified"]

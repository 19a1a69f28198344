"""The course of a run, from what outlasts its frames: its states, and the damping shown."""

from contextlib import suppress
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

from hil.control.damping import Damping, DampingBook
from hil.control.messages import Event, Finding, GainUpdate, State
from hil.design.law import Gains
from hil.design.outcome import Claim, Design
from hil.journal.reader import JournalReader, Run
from hil.journal.schema import DiskTrouble, is_unwritten

COMMANDING = (State.PROBING, State.ACTIVE)


class Spell(NamedTuple):
    start_s: float
    end_s: float
    state: State
    reason: str


def spells(run: Run) -> list[Spell]:
    """Each state in turn, until the run was told to stop."""
    changes, end_s = [], run.last_s or 0.0
    for event in run.events():
        state, _, reason = event.text.partition(": ")
        if event.kind == "state" and state == "stopping":
            end_s = event.time_s
            break
        if event.kind == "state" and state in list(State):
            changes.append((event.time_s, State(state), reason))
    # Before the first sample an event has the host's time, which need not agree with the PMUs'.
    times_s = [min(max(time_s, run.origin_s or 0.0), end_s) for time_s, _, _ in changes]
    spans = pairwise([*times_s, end_s])
    return [Spell(*span, *change[1:]) for span, change in zip(spans, changes, strict=True)]


def recent_probing(path: Path) -> list[tuple[float, float]]:
    """When the runs of the journal's last two days probed, so that a restart gets no new budget."""
    spans: list[tuple[float, float]] = []
    if is_unwritten(path):
        return spans
    with suppress(DiskTrouble), JournalReader(path) as journal:
        numbers = journal.query(
            "SELECT DISTINCT run FROM events WHERE kind = 'state' AND text LIKE 'probing:%'"
            " AND time_s > (SELECT max(time_s) FROM events WHERE text LIKE 'probing:%') - 2 * 86400"
        )
        for (number,) in numbers:
            spans += [s[:2] for s in spells(journal.run(number)) if s.state == State.PROBING]
    return spans


def dampings(run: Run) -> list[tuple[float, Damping]]:
    """What was shown from each time on. Release 1 did not record it, so there it is worked out."""
    recorded = [(entry.time_s, entry.value) for entry in run.records("damping")]
    return recorded or _worked_out(run)


def _worked_out(run: Run) -> list[tuple[float, Damping]]:
    setup, laws = run.setup, dict[bytes, Gains]()

    def one_of_a_kind(gains: Gains) -> Gains:
        return laws.setdefault(gains.matrix(True).tobytes(), gains)

    news: list[tuple[float, object]] = [
        *((entry.time_s, entry.value) for k in ("reading", "design") for entry in run.records(k)),
        *((entry.value.activate_s, entry.value) for entry in run.records("installed")),
        *((event.time_s, event) for event in run.events()),
    ]
    book, no_claim = DampingBook(setup.control), Claim()
    shown: list[tuple[float, Damping]] = []
    wanted = held = one_of_a_kind(Gains.zero(len(setup.converters), len(setup.sites)))
    commanding = False
    book.follow(None, True, run.origin_s or 0.0)
    for time_s, each in sorted(news, key=lambda item: item[0]):
        match each:
            case Finding():
                book.read(each, wanted, time_s)
            case Design():
                wanted = one_of_a_kind(each.gains)
            case GainUpdate():
                wanted = held = one_of_a_kind(each.gains)
            case Event(_, "state", text) if not text.startswith("stopping"):
                commanding = text.startswith(COMMANDING)
        book.hear(no_claim, wanted, [each], time_s)
        book.follow(held if commanding and not held.is_zero else None, True, time_s)
        if not shown or book.now is not shown[-1][1]:
            shown.append((time_s, book.now))
    return shown

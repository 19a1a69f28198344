"""From the control loop's takes to the rows of the journal's tables."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from hil.control.damping import Damping
from hil.control.messages import Command, Event, Finding, GainUpdate, Verified
from hil.control.settings import Setup
from hil.design.outcome import Design
from hil.journal import codec
from hil.journal.incidents import Catcher, Incident
from hil.loop.loop import Given, Input, Output, Received, UpdateEnded
from hil.pmu.frame import FrameType, pack_frame
from hil.pmu.sample import Sample
from hil.pmu.splitter import FrameSplitter

RECORDS: dict[str, Any] = {
    "reading": Finding,  # its modes; the design is a record of its own
    "design": Design,
    "update": GainUpdate,  # asked for
    "installed": GainUpdate,  # confirmed by every converter
    "damping": Damping,  # as shown from then on; the `subject` is its basis
    "configuration": str,  # the frames, in hex, that lay out the data of the source `subject`
}
_MAX_CONFIGURATION_FRAMES = 64

Take = tuple[int, Input, list[Output]]


class Record(NamedTuple):
    take: int
    time_s: float
    kind: str
    subject: str
    json: str


@dataclass
class Batch:
    """What one transaction adds."""

    blocks: list[codec.Block] = field(default_factory=list)
    records: list[Record] = field(default_factory=list)
    events: list[Event] = field(default_factory=list)
    incidents: list[Incident] = field(default_factory=list)
    verified: str | None = None
    """The law to offer after a restart, as JSON: `null` withdraws it, None leaves it."""
    origin_s: float | None = None
    """The time of the run's first sample."""


class Packer:
    def __init__(self, setup: Setup) -> None:
        self._layouts = codec.sample_layout(setup), codec.command_layout(setup)
        self._configurations: dict[str, _Configuration] = {}
        self._update: GainUpdate | None = None
        self._time_s = 0.0
        self.catcher = Catcher(setup)

    def pack(self, takes: Sequence[Take], batch: Batch) -> None:
        """Add consecutive takes to the batch, as one block."""
        samples: list[tuple[int, Sample]] = []
        commands: list[tuple[int, Command]] = []
        earlier_events = len(batch.events)
        for take, news, outputs in takes:
            self._note_input(take, news, batch)
            for output in outputs:
                if type(output) is Sample:
                    samples.append((take, output))
                    self._time_s = output.time_s
                elif type(output) is Command:
                    commands.append((take, output))
                else:
                    self._note_output(take, output, batch)
        if samples and batch.origin_s is None:
            batch.origin_s = samples[0][1].time_s
        measured = codec.as_rows(samples, self._layouts[0])
        commanded = codec.as_rows(commands, self._layouts[1])
        answers = codec.answers(measured, commanded)
        batch.incidents += self.catcher.add(measured, answers, batch.events[earlier_events:])
        block = codec.Block(
            takes[0][0],
            len(takes),
            codec.pack_inputs([news for _, news, _ in takes]),
            codec.pack_rows(measured),
            codec.pack_rows(commanded),
        )
        batch.blocks.append(block)

    def _note_input(self, take: int, news: Input, batch: Batch) -> None:
        if type(news) is Received:
            if news.source not in self._configurations:
                self._configurations[news.source] = _Configuration()
            if frames := self._configurations[news.source].changed_by(news.data):
                self._record(batch, take, "configuration", frames.hex(), news.source)
        elif type(news) is Finding:
            if news.modes is not None or news.change:
                self._record(batch, take, "reading", replace(news, design=None, baseline=None))
            if news.design:
                self._record(batch, take, "design", news.design)
        elif type(news) is Given:
            self._record(batch, take, "design", news.design, f"the file {news.source}")
        elif type(news) is UpdateEnded and self._update and news == (self._update.sequence, None):
            self._record(batch, take, "installed", self._update)

    def _note_output(self, take: int, output: Output, batch: Batch) -> None:
        if isinstance(output, GainUpdate):
            self._update = output
            self._record(batch, take, "update", output)
        elif isinstance(output, Damping):
            self._record(batch, take, "damping", output, output.basis)
        elif isinstance(output, Verified):
            batch.verified = codec.to_json(Verified, output)
        elif isinstance(output, Event):
            batch.events.append(output)
            if output.discredits_gains:
                batch.verified = "null"

    def _record(self, batch: Batch, take: int, kind: str, value: object, subject: str = "") -> None:
        stored = codec.to_json(RECORDS[kind], value)
        batch.records.append(Record(take, self._time_s, kind, subject, stored))


class _Configuration:
    """One source's latest configuration, which frames that outlive the run's start still need."""

    def __init__(self) -> None:
        self._splitter = FrameSplitter()
        self._arriving: list[bytes] = []
        self._known = b""

    def changed_by(self, data: bytes) -> bytes | None:
        """The new configuration's frames, without their stamps, once data follows them."""
        known = self._known
        for frame in self._splitter.feed(data):
            if frame.type in (FrameType.CFG2, FrameType.CFG3):
                unstamped = pack_frame(frame.type, frame.idcode, frame.body, version=frame.version)
                self._arriving = [*self._arriving, unstamped][-_MAX_CONFIGURATION_FRAMES:]
            elif frame.type is FrameType.DATA and self._arriving:
                self._known, self._arriving = b"".join(self._arriving), []
        return self._known if self._known != known else None

import math
import resource
import subprocess
import sys
import threading
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support.journals import VERSION_1, eventful, record, sql, whole_job
from support.waiting import PATIENCE_S, wait_for

from hil.control.messages import Event, Finding, Link, Verified
from hil.errors import InputError
from hil.identify.mode import Mode
from hil.journal import Journal, JournalReader, codec, last_verified, writer
from hil.journal.batch import RECORDS
from hil.journal.replay import replay
from hil.journal.store import Store
from hil.loop.loop import JobFailed, Links, Noted, Ordered, Received, Tick, UpdateEnded
from hil.pmu.sample import Sample
from hil.rig.rig import load_rig

RIG = load_rig("kundur")
SMALL = RIG.changed({"runtime": {"journal_limit_mb": 1}})


@pytest.fixture
def path(tmp_path):
    return tmp_path / "rig.journal"


def inputs_of(run):
    return [news for stretch in run.stretches() for news in stretch.inputs]


def noise(journal, takes, size=10_000):
    rng = np.random.default_rng(0)
    for _ in range(takes):
        journal.tap(Received("pdc", rng.bytes(size).replace(b"\xaa", b"."), 0.0), [])


def test_a_save_waits_for_the_end_of_a_frame(path):
    journal = Journal(path, RIG)
    journal._step_s = PATIENCE_S
    journal._lull.set()
    waiting = threading.Thread(target=journal._wait_for_a_lull, daemon=True)
    waiting.start()
    wait_for(lambda: not journal._lull.is_set())
    journal.tap(Received("pdc", b"part of a frame", 0.0), [])
    waiting.join(0.05)
    assert waiting.is_alive()
    journal.tap(Received("pdc", b"its end", 0.0), [Sample(*range(7))])
    wait_for(lambda: not waiting.is_alive(), PATIENCE_S / 2)


def test_holds_the_rig_frames_commands_models_gains_and_events():
    made = whole_job()
    with JournalReader(made.path) as journal:
        run = journal.run()
        frames = [news for news in inputs_of(run) if type(news) is Received]
        commands = np.concatenate([stretch.commands for stretch in run.stretches()])
        assert (run.rig_text, run.setup) == (RIG.text, RIG.setup)
        assert frames == [news for news in made.inputs if type(news) is Received]
        assert np.array_equal(commands["power_pu"], [each.power_pu for each in made.commands])
        assert run.events() == made.run.events
        installed = run.records("installed")[-1].value.gains
        assert np.array_equal(installed.speed, made.run.controller.gains.speed)
        designs = [entry.value for entry in run.records("design")]
        assert any(np.array_equal(d.model.A, made.run.verified.design.model.A) for d in designs)
    assert [file.name for file in made.path.parent.iterdir()] == ["kundur.journal"]


texts = st.text(max_size=20)
times = st.floats(allow_nan=False)
any_input = st.one_of(
    st.builds(Received, texts, st.binary(), times),
    st.builds(Tick, times),
    st.builds(Links, st.tuples(st.builds(Link, st.none() | texts, st.booleans(), times))),
    st.builds(Ordered, st.just("arm")),
    st.builds(JobFailed, st.integers(0, 99), texts),
    st.builds(UpdateEnded, st.integers(0, 99), st.none() | texts),
    st.builds(Noted, st.just("alarm"), texts),
    st.just(Finding(1, modes=[Mode(0.5, 0.1, (-math.inf, math.inf), {"G": 0.1 - 0.3j})])),
)


@given(st.lists(any_input))
def test_every_input_comes_back_as_it_went_in(inputs):
    back = list(codec.unpack_inputs(codec.pack_inputs(inputs)))
    assert [(type(news), news) for news in back] == [(type(news), news) for news in inputs]


def test_runs_are_kept_apart(path):
    first = record(path, eventful)
    second = record(path, lambda run: run.run(1), RIG.changed({"control": {"armed": False}}))
    with JournalReader(path) as journal:
        assert journal.run_numbers() == [1, 2]
        assert inputs_of(journal.run(1)) == first.inputs
        assert inputs_of(journal.run()) == second.inputs
        assert [journal.run(n).setup.control.armed for n in (1, 2)] == [True, False]
        with pytest.raises(InputError, match="runs 1 to 2, not 3"):
            journal.run(3)


def test_a_second_writer_is_refused_and_a_reader_is_not(path):
    with Journal(path, RIG) as journal:
        journal.tap(Tick(1.0), [])
        for _ in range(2):
            with pytest.raises(InputError, match="another run"), Journal(path, RIG):
                pass
        wait_for(lambda: path.exists() and sql(path, "SELECT 1 FROM blocks"))
        with JournalReader(path) as reader:
            assert inputs_of(reader.run()) == [Tick(1.0)]
            assert reader.run().ended_utc is None


def test_rotation_bounds_the_size_and_keeps_the_verified_law(tmp_path):
    made = whole_job()
    path = made.copy(tmp_path)
    for _ in range(3):
        with Journal(path, SMALL, last_verified(path), lossless=True) as journal:
            noise(journal, 3000, size=1000)
    with JournalReader(path) as journal:
        assert journal.run_numbers() == [4]
        *_, last = journal.run().stretches()
        assert last.take + last.takes == 3000
    assert 0.6e6 < path.stat().st_size <= 1e6
    assert codec.to_json(Verified, last_verified(path)) == codec.to_json(
        Verified, made.run.verified
    )


def test_a_flood_of_events_is_bounded_too(path):
    with Journal(path, SMALL, lossless=True) as journal:
        for number in range(3000):
            journal.tap(Tick(0.0), [Event(1.0, "alarm", f"number {number}")])
    with JournalReader(path) as reader:
        events = reader.run().events()
    assert (len(events), events[-1].text) == (500, "number 2999")


def test_a_restart_is_offered_the_verified_law_and_uses_it(tmp_path):
    """A minute's probe does not always bear out a good law. Then the run says so."""
    made, used = whole_job(), []
    for seed in range(1, 6):
        path = made.copy(tmp_path)
        again = record(path, lambda run: run.run(95), offered=last_verified(path), seed=seed)
        used.append(again.run.controller.gains.same_as(made.run.verified.design.gains))
        said = "are borne out" if used[-1] else "give way"
        assert any(f"last run {said}" in event.text for event in again.run.events)
    assert sum(used) >= 3
    with JournalReader(path) as journal:
        assert replay(journal.run()).exact == len(again.commands)


@pytest.mark.parametrize(
    ("kind", "text"),
    [
        ("state", "tripped: an oscillation grows"),
        ("change", "the mode at 0.62 Hz has moved"),
        ("verify", "rolled back to no gains"),
    ],
)
def test_a_trip_a_change_or_a_rollback_withdraws_the_offer(tmp_path, kind, text):
    path = whole_job().copy(tmp_path)
    with Journal(path, RIG) as journal:
        journal.tap(Tick(0.0), [Event(1.0, kind, text)])
    assert last_verified(path) is None


PACED_RUN = """
import sys, time
from hil.journal import Journal
from hil.rig.rig import load_rig
from hil.bench.virtual import VirtualRun

rig = load_rig("kundur")
with Journal(sys.argv[1], rig) as journal:
    run = VirtualRun(rig, tap=journal.tap)
    while True:
        run.step()
        time.sleep(rig.setup.step_s)
        if run.command:
            print(run.command.time_s, flush=True)
"""


def test_a_kill_loses_at_most_a_second_and_the_next_run_carries_on(path):
    command = [sys.executable, "-c", PACED_RUN, path]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as process:
        try:
            stamps = [float(process.stdout.readline()) for _ in range(75)]
        finally:
            process.kill()
    with JournalReader(path) as journal:
        *_, last = journal.run().stretches()
        assert last.commands["time_s"][-1] >= stamps[-1] - 1
        assert journal.run().ended_utc is None
        assert replay(journal.run()).exact >= 45
    record(path, eventful)
    assert sql(path, "PRAGMA integrity_check") == [("ok",)]
    assert sql(path, "SELECT count(*) FROM runs") == [(2,)]


@contextmanager
def files_limited_to(size):
    """The system then refuses to let any file grow, as it does on a full disk."""
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


@pytest.mark.parametrize("room", [0, 200_000], ids=["from the start", "later"])
def test_a_full_disk_raises_the_alarm_and_writing_resumes(path, room):
    journal = Journal(path, RIG)
    with files_limited_to(room):
        journal.__enter__()
        noise(journal, 100)
        wait_for(lambda: journal.alarm)
        alarm = journal.alarm
        noise(journal, 5)
    wait_for(lambda: not journal.alarm)
    journal.__exit__()
    assert "cannot be written" in alarm
    with JournalReader(path) as reader:
        assert reader.run_numbers() == [1]
        assert len(inputs_of(reader.run())) == 105


def test_a_long_outage_costs_frames_but_no_events(path, monkeypatch):
    monkeypatch.setattr(writer, "MAX_UNSAVED_BYTES", 0)
    journal = Journal(path, RIG)
    journal.tap(Tick(1.0), [Event(1.0, "alarm", "early")])
    with files_limited_to(0):
        journal.__enter__()
        wait_for(lambda: journal.alarm)
    wait_for(lambda: not journal.alarm)
    journal.tap(Tick(2.0), [])
    journal.__exit__()
    with JournalReader(path) as reader:
        assert [stretch.take for stretch in reader.run().stretches()] == [1]
        assert [event.text for event in reader.run().events()] == ["early"]


def test_a_hanging_disk_never_holds_up_the_tap(path, monkeypatch):
    hanging, freed, save = threading.Event(), threading.Event(), Store.save

    def hang(*arguments):
        hanging.set()
        freed.wait(120)
        save(*arguments)

    monkeypatch.setattr(Store, "save", hang)
    with Journal(path, RIG) as journal:
        assert hanging.wait(120)
        for _ in range(3 * writer.MAX_QUEUED_TAKES):
            journal.tap(Tick(0.0), [])
        journal.tap(Tick(1.0), [Event(1.0, "alarm", "kept")])
        assert "does not keep up" in journal.alarm
        freed.set()
    with JournalReader(path) as reader:
        assert len(inputs_of(reader.run())) == writer.MAX_QUEUED_TAKES + 1
        assert [event.text for event in reader.run().events()] == ["kept"]


def newer(path):
    record(path, eventful)
    sql(path, "PRAGMA user_version = 2")


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (newer, "format 2.*upgrade"),
        (lambda path: sql(path, "CREATE TABLE runs (name)"), "is not a journal"),
        (lambda path: path.write_text("time,G1.freq\n" * 100), "is not a journal"),
        (lambda path: path.write_text("x"), "is not a journal"),
    ],
)
def test_other_files_are_refused_and_left_untouched(path, make, message):
    make(path)
    content = path.read_bytes()
    for use in (JournalReader, last_verified, lambda path: Journal(path, RIG).__enter__()):
        with pytest.raises(InputError, match=message):
            use(path)
    assert path.read_bytes() == content
    assert list(path.parent.iterdir()) == [path]


def test_a_place_that_cannot_hold_a_journal_is_refused(path):
    path.touch()
    with pytest.raises(InputError, match="cannot be written"), Journal(path / "inside", RIG):
        pass


@pytest.mark.parametrize("column", ["inputs", "samples", "commands"])
def test_a_damaged_block_is_named_as_damage(path, column):
    record(path, eventful)
    sql(path, f"UPDATE blocks SET {column} = substr({column}, 1, length({column}) - 5)")
    with JournalReader(path) as journal, pytest.raises(InputError, match="is damaged"):
        inputs_of(journal.run())


def test_a_stored_journal_of_format_1_opens_whole():
    with JournalReader(VERSION_1) as journal:
        first, second = journal.run(1), journal.run(2)
        kinds = {type(news) for run in (first, second) for news in inputs_of(run)}
        assert kinds == {Received, Tick, Links, Ordered, Finding, JobFailed, UpdateEnded, Noted}
        assert all(first.records(kind) for kind in RECORDS.keys() - {"damping"})
        assert first.setup.sites == ("G1", "G2", "G3", "G4")
        assert replace(first.setup, control=None) == replace(second.setup, control=None)
        assert "verify" in {event.kind for event in first.events()}
        assert np.array_equal(
            journal.verified().design.gains.speed, second.offered.design.gains.speed
        )
        stretch = next(first.stretches())
        assert stretch.samples["frequency_hz"] == pytest.approx(60, abs=0.5)
        assert 0.01 < np.abs(stretch.commands["power_pu"]).max() <= 1

"""hil demo: the whole job on an emulated grid, in virtual time."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from hil.cli.output import (
    Exit,
    JsonFlag,
    interval,
    percent,
    plain_console,
    print_json,
    print_table,
    printable,
)
from hil.cli.paths import check_output
from hil.cli.rigs import RigArgument, SeedOption
from hil.cli.watching import DashboardAddress, DashboardFlag, dashboard
from hil.view.words import STATES, event_sentence

if TYPE_CHECKING:
    from hil.bench.ringdown import RingDown
    from hil.bench.virtual import VirtualRun
    from hil.identify.mode import Mode
    from hil.loop.snapshot import Snapshot
    from hil.studies.demo import Demo

_PUBLISH_EVERY_S = 0.25


def demo(
    rig: RigArgument = "ieee68",
    seed: SeedOption = 1,
    out: Annotated[
        Path, typer.Option(metavar="DIR", help="Where report.html and run.journal go.")
    ] = Path("out"),
    with_dashboard: DashboardFlag = False,
    address: DashboardAddress = None,
    as_json: JsonFlag = False,
) -> None:
    """Damp an emulated grid from nothing: listen, probe, design, verify, then ride a fault.

    It runs in virtual time, through the same frames, register map and controller as a real rig.
    The exit status is 1 if the target damping is missed, and 3 if the design was refused.

    \b
    Example:
      hil demo
      hil demo kundur --seed 2 --out kundur-demo
    """
    from hil.rig.rig import load_rig
    from hil.studies.demo import run_demo
    from hil.view.demo_report import write_demo_report

    described = load_rig(rig)
    journal, report = out / "run.journal", out / "report.html"
    check_output(report)
    with dashboard(with_dashboard, address) as publish:
        with _Narrator(publish).narrating() as narrator:
            result = run_demo(described, seed, journal, narrator.each_second)
        assert result.open_modes and result.closed_modes  # our own plants can all tell
        modes = result.open_modes, result.closed_modes
        write_demo_report(report, journal, seed, *modes, result.ring_down)
        if as_json:
            print_json(result.as_json() | {"report": str(report)})
        else:
            _print_result(result, report)
        narrator.linger()
    raise typer.Exit(
        Exit.DONE if result.target_met else Exit.REFUSED if result.refused else Exit.MISSED
    )


class _Narrator:
    """Shows events as they come, and under them a line that says where the run is."""

    def __init__(self, publish: Callable[["Snapshot"], None] | None) -> None:
        self._console = plain_console(stderr=True)
        self._spinner = self._console.status("starting")
        self._publish = publish
        self._run: VirtualRun | None = None
        self._told = 0
        self._published_s = 0.0

    @contextmanager
    def narrating(self) -> Iterator["_Narrator"]:
        with self._spinner:
            yield self

    def each_second(self, run: "VirtualRun") -> None:
        from rich.text import Text

        from hil.bench.virtual import EPOCH_S

        if self._run is None:
            for note in run.simulation.notes:
                self._console.print(printable(note), soft_wrap=True)
        self._run = run
        for event in run.events[self._told :]:
            since_s = max(0.0, event.time_s - EPOCH_S)
            text = event_sentence(event.kind, event.text)
            line = f"{since_s:6.0f} s  {event.kind:<6}  {printable(text)}"
            self._console.print(line, soft_wrap=True)
        self._told = len(run.events)
        if time.monotonic() > self._published_s + _PUBLISH_EVERY_S:
            self._published_s, snapshot = time.monotonic(), run.snapshot()
            self._spinner.update(Text(f"{run.time_s:4.0f} s  {snapshot.status.activity}"))
            if self._publish:
                self._publish(snapshot)

    def linger(self) -> None:
        """Leave a person time to look at the dashboard."""
        if self._publish and self._run and sys.stdin.isatty():
            self._console.print("The dashboard stays up until Ctrl-C.")
            with suppress(KeyboardInterrupt):
                while True:
                    self._publish(self._run.snapshot())
                    time.sleep(1.0)


def _print_result(result: "Demo", report: Path) -> None:
    rows = [[_mode(row.open), _estimate(row.estimated), _mode(row.closed)] for row in result.rows()]
    header = "Open loop (true)", "Estimated (95 % interval)", "Closed loop (true)"
    typer.echo()
    print_table("", header, rows, words=range(len(header)))
    typer.echo("\n".join([*_conclusions(result), f"Report: {report}"]))


def _estimate(mode: "Mode | None") -> str:
    if mode is None:
        return ""
    return f"{_mode((mode.frequency_hz, mode.damping_ratio))} {interval(mode.damping_interval)}"


def _mode(mode: tuple[float, ...] | None) -> str:
    return f"{mode[0]:.3f} Hz {100 * mode[1]:5.1f} %" if mode else ""


def _conclusions(result: "Demo") -> Iterator[str]:
    assert result.open_modes and result.closed_modes
    band_hz = result.rig.control.band_hz
    before, after = (
        each.least_within(band_hz) for each in (result.open_modes, result.closed_modes)
    )
    outcome = "met" if result.target_met else "missed"
    yield (
        f"Least damping over {band_hz[0]:g}-{band_hz[1]:g} Hz: "
        f"{percent(before)} before, {percent(after)} after; the target of "
        f"{100 * result.rig.control.target_damping:g} % is {outcome}."
    )
    if not result.closed_modes.stable:
        yield "The closed loop is unstable."
    if not result.target_met:
        status = result.status
        why = status.activity if status.state == "active" else status.reason
        yield f"Controller: {STATES[status.state][1]}: {printable(why)}."
        if status.design and status.design.shortfall:
            yield f"Shortfall: {status.design.shortfall}."
    if (ringing := result.ring_down) and ringing.open_fit and ringing.closed_fit:
        yield _ring_down_line(ringing)
    elif result.no_ring_down:
        yield f"No ring-down: {result.no_ring_down}."


def _ring_down_line(ringing: "RingDown") -> str:
    worst = min(ringing.open_fit, key=lambda mode: mode.damping_ratio)
    same = min(ringing.closed_fit, key=lambda mode: abs(mode.frequency_hz - worst.frequency_hz))
    least = min(ringing.closed_fit, key=lambda mode: mode.damping_ratio)
    before, after, now_least = (
        f"{percent(mode.damping_ratio)} at {mode.frequency_hz:.2f} Hz"
        for mode in (worst, same, least)
    )
    rest = "" if least is same else f"; the least is then {now_least}"
    return f"Nonlinear ring-down: {before} without control, {after} with it{rest}."

"""hil modes: the oscillation modes of a recording."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from hil.cli.output import MODE_HEADER, JsonFlag, mode_cells, print_json, print_table
from hil.cli.paths import check_output
from hil.cli.reading import RecordingFiles, reads_recordings

if TYPE_CHECKING:
    from hil.identify.meter import ModeReading
    from hil.identify.mode import ForcedOscillation, Mode

THIN_ABOVE_VALUES = 4_000_000
UNITS = {"delta": "rad", "vang": "rad", "iang": "rad", "omega": "pu", "freq": "Hz"}


@reads_recordings
def modes(
    files: RecordingFiles,
    report: Annotated[
        Path | None,
        typer.Option(metavar="FILE.html", help="Also write a page with shapes and spectra."),
    ] = None,
    as_json: JsonFlag = False,
) -> None:
    """Measure the modes of a recording, and name its forced oscillations.

    Each mode between 0.1 and 2.5 Hz comes with its frequency, its damping with a 95 % interval,
    and its shape. Ten minutes of ordinary operation is enough, and so is one ring-down.

    \b
    Example:
      hil modes substation.csv --report modes.html
      hil modes north.csv south.csv --json
      hil modes angles.txt --quantity vang --start 30 --end 90
    """
    from hil.identify.meter import measure_recording

    if report:
        check_output(report, ".html", files.paths)
    recording = files.read(THIN_ABOVE_VALUES)
    reading = measure_recording(recording)
    if report:
        from hil.view.recording_report import write_modes_report

        source = ", ".join(path.name for path in files.paths)
        write_modes_report(
            report,
            source,
            recording,
            reading.modes,
            reading.forced,
            reading.notes,
            reading.ring_downs,
        )
    if as_json:
        print_json(reading.as_json())
    else:
        _print_tables(reading)


def _print_tables(reading: "ModeReading") -> None:
    def row(mode: "Mode") -> list[str]:
        doubt = "mode or forced? " if mode.frequency_hz in reading.undecided_hz else ""
        return [*mode_cells(mode), doubt + " against ".join(filter(None, mode.sides()))]

    if reading.modes:
        print_table("", [*MODE_HEADER, "Shape"], map(row, reading.modes), words=[3])
    for each in reading.ring_downs:
        title = f"Ring-down from {each.start_s:.0f} to {each.end_s:.0f} s"
        print_table(title, [*MODE_HEADER, "Shape"], map(row, each.modes), words=[3])
    if forced := [_forced_cells(line) for line in reading.forced]:
        print_table("", ["Forced", "From", "To", "Amplitude", "Strongest at"], forced, words=[4])
    for note in reading.notes:
        typer.echo(note)


def _forced_cells(line: "ForcedOscillation") -> list[str]:
    unit = UNITS.get(line.strongest_at.rpartition(".")[2], "")
    times = [f"{time_s:.0f} s" for time_s in (line.start_s, line.end_s)]
    return [
        f"{line.frequency_hz:.3f} Hz",
        *times,
        f"{line.amplitude:.3g} {unit}",
        line.strongest_at,
    ]

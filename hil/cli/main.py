"""The table of commands, and the one place where errors become exit codes."""

import io
import os
import sys
from typing import Annotated

import typer

from firmware_bridge.errors import SetupError
from hil import __version__
from hil.cli import (
    check,
    converter,
    demo,
    design,
    emulate,
    frames,
    init,
    journal,
    modes,
    operate,
    record,
    rehearse,
    run,
    study,
)
from hil.cli.output import Exit
from hil.errors import InputError

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
app.command()(demo.demo)
app.command()(init.init)
app.command()(check.check)
app.command()(emulate.emulate)
app.command()(emulate.disturb)
app.command()(rehearse.rehearse)
app.command()(run.run)
app.command()(operate.status)
app.command()(operate.arm)
app.command()(operate.disarm)
app.command()(operate.reset)
app.command()(operate.probe)
app.command()(operate.approve)
app.command()(operate.reject)
app.command()(operate.revert)
app.command()(frames.frames)
app.command()(record.record)
app.command()(modes.modes)
app.command()(design.design)
app.command()(study.study)
app.command()(converter.converter)
app.command()(journal.replay)
app.command()(journal.report)
app.command()(journal.export)


def _print_version(wanted: bool) -> None:
    if wanted:
        typer.echo(f"wadc-hil {__version__}")
        raise typer.Exit


@app.callback()
def hil(
    version: Annotated[
        bool, typer.Option("--version", help="Print the version.", callback=_print_version)
    ] = False,
) -> None:
    """Model-free wide-area damping control: PMU frames in, converter gains out.

    \b
    Example:
      hil demo kundur
    """


def main() -> None:
    # The matrices are small: BLAS threads would only take cores from the per-frame path.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        _run()
    except BrokenPipeError:
        # Python would try once more to flush standard output as it exits.
        os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
        sys.exit(Exit.PIPE_CLOSED)
    except (InputError, SetupError, OSError) as error:
        typer.echo(f"hil: {_in_words(error)}", err=True)
        sys.exit(Exit.BAD_INPUT)


def _run() -> None:
    try:
        app(prog_name="hil")
    except SystemExit as ending:
        # typer and rich answer a closed pipe with status 1, which here means a lockout or a miss.
        if isinstance(ending.__context__, BrokenPipeError):
            raise ending.__context__ from None
        if sys.stdout:
            sys.stdout.flush()
        raise


def _in_words(error: Exception) -> str:
    if not (isinstance(error, OSError) and error.strerror):
        return str(error)
    return f"{error.filename}: {error.strerror}" if error.filename else error.strerror

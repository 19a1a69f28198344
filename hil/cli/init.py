"""hil init: a first rig file."""

from pathlib import Path
from typing import Annotated

import typer

from hil.cli.paths import check_output
from hil.errors import InputError


def init(
    path: Annotated[Path, typer.Argument(help="The file to write.")] = Path("rig.toml"),
    streams: Annotated[
        list[str] | None,
        typer.Option(
            "--from", metavar="URL", help="Take the sites from a live stream. Repeatable."
        ),
    ] = None,
    converters: Annotated[
        list[str] | None,
        typer.Option("--converter", metavar="URL", help="A converter's address. Repeatable."),
    ] = None,
    template: Annotated[
        str | None,
        typer.Option(
            metavar="NAME", help="Copy a shipped rig: serial-bench, simulator-loop, field-pilot..."
        ),
    ] = None,
    force: Annotated[bool, typer.Option("--force", help="Replace the file if it exists.")] = False,
) -> None:
    """Write a commented rig file, from a template or from live streams.

    With no options, the rig describes what `hil emulate kundur` serves.

    \b
    Example:
      hil init bench.toml --from tcp://127.0.0.1:4712 --converter modbus-tcp://127.0.0.1:5020
      hil init pilot.toml --template field-pilot
    """
    if template and (streams or converters):
        raise InputError("--template copies a whole rig; leave out --from and --converter")
    check_output(path)
    files = _copies(template, path) if template else {path: _text(streams or [], converters or [])}
    if not force and (taken := [each for each in files if each.exists()]):
        raise InputError(f"{taken[0]} exists; choose another name, or replace it with --force")
    for each, text in files.items():
        each.parent.mkdir(parents=True, exist_ok=True)
        with each.open("w" if force else "x", encoding="utf-8") as file:
            file.write(text)
        typer.echo(f"Wrote {each}")
    if "[plant]" in files[path].splitlines():
        typer.echo(f"Next: put in your grid and limits, then run  hil demo {path}")
    else:
        typer.echo(f"Next: put in your addresses and limits, then run  hil check {path}")


def _copies(template: str, path: Path) -> dict[Path, str]:
    """The rig, and its systemd unit if it has one."""
    from hil.rig.files import shipped_rigs

    shipped = shipped_rigs()
    if template not in shipped:
        raise InputError(f"there is no template {template}; choose from {', '.join(shipped)}")
    rig = shipped[template]
    sources = {path.with_suffix(".service"): rig.with_suffix(".service"), path: rig}
    return {to: source.read_text("utf-8") for to, source in sources.items() if source.is_file()}


def _text(streams: list[str], converters: list[str]) -> str:
    import asyncio

    from hil.commissioning.starter import ask_configurations, starter_text

    return starter_text(asyncio.run(ask_configurations(streams)), converters)

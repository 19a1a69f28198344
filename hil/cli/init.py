"""hil init: a first rig file."""

from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from hil.cli.output import JsonFlag, percent, print_json, print_table, printable
from hil.cli.paths import check_output
from hil.errors import InputError

if TYPE_CHECKING:
    from hil.commissioning.planning import Place, Plan

_RUNNERS_UP = 4
_MODES_SHOWN = 6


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
            metavar="NAME", help="Copy a shipped rig: controller-bench, rtds, field-pilot..."
        ),
    ] = None,
    case: Annotated[
        str | None,
        typer.Option(metavar="GRID", help="Plan a rig for this PSS/E raw, case or linear case."),
    ] = None,
    dyr: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Its dyr file, if named otherwise.")
    ] = None,
    buses: Annotated[
        list[int] | None,
        typer.Option("--bus", metavar="N", help="With --case: put a converter here. Repeatable."),
    ] = None,
    force: Annotated[bool, typer.Option("--force", help="Replace the file if it exists.")] = False,
    as_json: JsonFlag = False,
) -> None:
    """Write a commented rig file, from a template, from live streams or for your own grid.

    With no options, the rig describes what `hil emulate kundur` serves.

    \b
    Example:
      hil init bench.toml --from tcp://127.0.0.1:4712 --converter modbus-tcp://127.0.0.1:5020
      hil init pilot.toml --template field-pilot
      hil init mine.toml --case grid.raw
    """
    if template and (streams or converters):
        raise InputError("--template copies a whole rig; leave out --from and --converter")
    if case and (template or streams or converters):
        raise InputError("--case plans a whole rig; leave out --template, --from and --converter")
    if (dyr or buses) and not case:
        raise InputError("--dyr and --bus go with --case")
    check_output(path, sources=[Path(each) for each in (case, dyr) if each])
    files = _copies(template, path) if template else {path: ""}
    if not force and (taken := [each for each in files if each.exists()]):
        raise InputError(f"{taken[0]} exists; choose another name, or replace it with --force")
    plan = None
    if case:
        from hil.commissioning.planned_rig import planned_text
        from hil.commissioning.planning import plan_rig

        plan = plan_rig(case, dyr, buses or ())
        files[path] = planned_text(plan, case, dyr, path.parent)
    elif not template:
        files[path] = _text(streams or [], converters or [])
    for each, text in files.items():
        each.parent.mkdir(parents=True, exist_ok=True)
        with each.open("w" if force else "x", encoding="utf-8") as file:
            file.write(text)
    if as_json:
        print_json({"files": [str(each) for each in files], "plan": plan and asdict(plan)})
        return
    if plan:
        _print_plan(plan)
    for each in files:
        typer.echo(f"Wrote {each}")
    if plan:
        typer.echo(f"Next:  hil demo {path}")
    elif 'emulate = "external"' in files[path].splitlines():
        typer.echo(f"Next: put in your device's addresses, then run  hil emulate {path}")
    elif "[plant]" in files[path].splitlines():
        typer.echo(f"Next: put in your grid and limits, then run  hil demo {path}")
    else:
        typer.echo(f"Next: put in your addresses and limits, then run  hil check {path}")


def _print_plan(plan: "Plan") -> None:
    rows = [
        [f"{mode[0]:.3f} Hz", percent(mode[1]), "yes" if mode in plan.aimed else ""]
        for mode in plan.weak or plan.aimed
    ]
    print_table("Weak modes", ["Frequency", "Damping", "Aimed at"], rows)
    modes = [f"{hz:.2f} Hz" for hz, _ in plan.aimed[:_MODES_SHOWN]]

    def row(place: "Place") -> list[str]:
        choice = (
            f"{place.rating_pu * plan.base_mva:g} MW" if place.rating_pu else "yes" * place.chosen
        )
        holds = [f"{hold:.2f}" for hold in place.holds[:_MODES_SHOWN]]
        return [place.name, "" if place.bus is None else str(place.bus), *holds, choice]

    for title, last, places in (
        ("Converters: the hold of power at each bus on each mode", "Rating", plan.converters),
        ("PMUs: how far each bus swings in each mode", "Chosen", plan.sites),
    ):
        shown = places[: sum(place.chosen for place in places) + _RUNNERS_UP]
        print_table(title, ["Name", "Bus", *modes, last], [row(place) for place in shown])
    typer.echo("1.00 is the best. Ratings suit loads that fluctuate by 1 %, not a fault's swing.")
    for note in plan.notes:
        typer.echo(printable(f"Note: {note}"))
    if plan.skips_models:
        typer.echo("Note: so the rig has skip_unknown = true, and its modes may not be your grid's")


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

"""hil check: commissioning checks of a rig."""

from typing import TYPE_CHECKING, Annotated

import typer

from hil.cli.output import Exit, JsonFlag, print_json, printable
from hil.cli.rigs import ListenOption, RigArgument

if TYPE_CHECKING:
    from hil.commissioning.check_streams import Check


def check(
    rig: RigArgument,
    pulse: Annotated[
        bool,
        typer.Option(
            "--pulse",
            help="Pulse each converter for 10 to 80 s, to measure its sign and response time.",
        ),
    ] = False,
    pulse_share: Annotated[
        float,
        typer.Option(metavar="SHARE", help="Largest pulse, as a share of the limit."),
    ] = 0.2,
    listen: ListenOption = 3.0,
    as_json: JsonFlag = False,
) -> None:
    """Check that every PMU and converter of a rig is there and fit, and say what to fix.

    It takes each converter over for a few seconds, to time its writes and see it withdraw. Unless
    --pulse is given it commands no power, or for a profile the least step above and below its
    steady power. The exit status is 1 if a check is missed.

    \b
    Example:
      hil check bench.toml
      hil check bench.toml --pulse
    """
    import asyncio
    from dataclasses import asdict

    from hil.commissioning.check import check_rig
    from hil.rig.rig import load_rig

    if not 0 < pulse_share <= 0.5:
        raise typer.BadParameter("must be above 0 and at most 0.5", param_hint="--pulse-share")
    show = (lambda check: None) if as_json else _print_check
    checks = asyncio.run(check_rig(load_rig(rig), listen, pulse_share if pulse else 0.0, show))
    missed = sum(not check.passed for check in checks)
    if as_json:
        listed = [asdict(check) | {"passed": check.passed} for check in checks]
        print_json({"passed": not missed, "checks": listed})
    else:
        typer.echo(
            f"\n{missed} of {len(checks)} checks missed." if missed else "\nAll checks passed."
        )
    raise typer.Exit(Exit.MISSED if missed else Exit.DONE)


def _print_check(check: "Check") -> None:
    mark = typer.style("ok  ", fg="green") if check.passed else typer.style("MISS", fg="red")
    typer.echo(f"{mark}  {printable(f'{check.subject}, {check.name}: {check.detail}')}")
    if check.mend:
        typer.echo(f"      To fix: {printable(check.mend)}.")

"""hil arm, disarm, reset and status: orders to a running controller."""

from typing import Annotated

import typer

from hil.cli.output import JsonFlag, print_json
from hil.cli.status import plain, print_status
from hil.errors import InputError
from hil.view.words import of_the_controller

RunningRig = Annotated[
    str | None,
    typer.Argument(metavar="RIG", help="Which controller, if more than one is running."),
]
By = Annotated[
    str | None, typer.Option(metavar="NAME", help="Your name for the journal, beside your login.")
]
DesignNumber = Annotated[
    int | None,
    typer.Option("--design", metavar="N", help="Refuse the order if another design is waiting."),
]


def arm(rig: RunningRig = None, by: By = None, as_json: JsonFlag = False) -> None:
    """Let a running controller command its converters, once data and links are healthy.

    \b
    Example:
      hil arm bench.toml
    """
    _order("arm", rig, as_json, by)


def disarm(rig: RunningRig = None, by: By = None, as_json: JsonFlag = False) -> None:
    """Ramp a running controller's output to zero, and leave it monitoring only.

    \b
    Example:
      hil disarm
    """
    _order("disarm", rig, as_json, by)


def reset(rig: RunningRig = None, by: By = None, as_json: JsonFlag = False) -> None:
    """Clear a lockout. The controller forgets its gains, and only monitors until it is armed.

    \b
    Example:
      hil reset && hil arm
    """
    _order("reset", rig, as_json, by)


def approve(
    rig: RunningRig = None, number: DesignNumber = None, by: By = None, as_json: JsonFlag = False
) -> None:
    """Put the design that is waiting into force, with its reserve laws. hil status shows it.

    \b
    Example:
      hil approve --design 2 --by "K. Nordmann"
    """
    _order("approve", rig, as_json, by, number)


def reject(
    rig: RunningRig = None, number: DesignNumber = None, by: By = None, as_json: JsonFlag = False
) -> None:
    """Drop the design that is waiting. The law in force stays, and no test starts for an hour.

    \b
    Example:
      hil reject --design 2
    """
    _order("reject", rig, as_json, by, number)


def revert(rig: RunningRig = None, by: By = None, as_json: JsonFlag = False) -> None:
    """Return to the law before the present one, or to no gains if there was none.

    \b
    Example:
      hil revert
    """
    _order("revert", rig, as_json, by)


def probe(
    rig: RunningRig = None,
    record: Annotated[
        float | None,
        typer.Option(metavar="SECONDS", help="Only record a test this long: no gains change."),
    ] = None,
    stop: Annotated[bool, typer.Option("--stop", help="Stop the test instead.")] = False,
    by: By = None,
    as_json: JsonFlag = False,
) -> None:
    """Start a probing test, within the rig's hours and budget. hil status shows its progress.

    \b
    Example:
      hil probe
      hil probe --record 600
      hil probe --stop
    """
    if stop and record is not None:
        raise InputError("give either --record or --stop")
    _order("stop" if stop else "probe" if record is None else "record", rig, as_json, by, record)


def status(rig: RunningRig = None, as_json: JsonFlag = False) -> None:
    """Show whether the grid is damped, what a running controller is doing, and its links.

    \b
    Example:
      hil status
      hil status bench.toml --json
    """
    _order("status", rig, as_json)


def _order(
    order: str, rig: str | None, as_json: bool, by: str | None = None, value: float | None = None
) -> None:
    from hil.runtime.orders import send_order

    answer = send_order(order, rig, by, value)
    if as_json:
        print_json(answer)
    elif order == "status":
        print_status(answer, with_events=True)
    else:
        _, headline, details = of_the_controller(answer)
        typer.echo(plain(" ".join([f"{answer['rig']}: {headline}.", *details])))

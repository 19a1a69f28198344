"""hil arm, disarm, reset and status: orders to a running controller."""

from typing import Annotated

import typer

from hil.cli.output import JsonFlag, print_json
from hil.cli.status import plain, print_status
from hil.view.words import of_the_controller

RunningRig = Annotated[
    str | None,
    typer.Argument(metavar="RIG", help="Which controller, if more than one is running."),
]
By = Annotated[
    str | None, typer.Option(metavar="NAME", help="Your name for the journal, beside your login.")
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


def status(rig: RunningRig = None, as_json: JsonFlag = False) -> None:
    """Show whether the grid is damped, what a running controller is doing, and its links.

    \b
    Example:
      hil status
      hil status bench.toml --json
    """
    _order("status", rig, as_json)


def _order(order: str, rig: str | None, as_json: bool, by: str | None = None) -> None:
    from hil.runtime.orders import send_order

    answer = send_order(order, rig, by)
    if as_json:
        print_json(answer)
    elif order == "status":
        print_status(answer, with_events=True)
    else:
        _, headline, details = of_the_controller(answer)
        typer.echo(plain(" ".join([f"{answer['rig']}: {headline}.", *details])))

"""The --dashboard option of the commands that run a controller."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Annotated

import typer

if TYPE_CHECKING:
    from hil.loop.snapshot import Snapshot

DEFAULT_ADDRESS = "127.0.0.1:8050"

DashboardFlag = Annotated[bool, typer.Option("--dashboard", help="Serve a live, read-only page.")]
DashboardAddress = Annotated[
    str | None,
    typer.Option(
        "--dashboard-address",
        metavar="HOST:PORT",
        help=f"Serve it here, not at {DEFAULT_ADDRESS}. It asks for no password.",
    ),
]


@contextmanager
def dashboard(wanted: bool, address: str | None) -> Iterator[Callable[["Snapshot"], None] | None]:
    """Yield the function that shows a snapshot, or None if neither option asks for the page."""
    if not wanted and address is None:
        yield None
        return
    from hil.view.dashboard import Dashboard

    with Dashboard(DEFAULT_ADDRESS if address is None else address) as board:
        typer.echo(f"Dashboard: {board.url}", err=True)
        yield board.publish

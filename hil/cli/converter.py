"""`hil converter`: one software converter, for trying a host, a gateway or a cable."""

from typing import TYPE_CHECKING, Annotated

import typer

if TYPE_CHECKING:
    from firmware_bridge.software import SoftwareConverter

_TICK_S = 0.002


def converter(
    listen: Annotated[
        str,
        typer.Option(
            metavar="ADDRESS",
            help="HOST:PORT for Modbus TCP (port 0 takes a free one), or a converter's URL.",
        ),
    ] = "127.0.0.1:5020",
    power_limit: Annotated[
        float, typer.Option(metavar="PU", help="Largest active and reactive power.")
    ] = 1.0,
    rate_limit: Annotated[
        float, typer.Option(metavar="PU/S", help="Fastest change of active power.")
    ] = 20.0,
    serial_number: Annotated[
        int | None, typer.Option(metavar="N", help="By default one is made from the address.")
    ] = None,
    base_mva: Annotated[
        float, typer.Option(metavar="MVA", help="What 1 pu stands for; 0 does not say.")
    ] = 0.0,
) -> None:
    """Run the firmware module as a software converter, until interrupted.

    Holding registers 0-3 identify it. The first line printed ends with its address.

    \b
    Example:
      hil converter --listen 127.0.0.1:5020
      hil converter --listen 'modbus-rtu:///dev/ttyUSB0?baud=115200'
    """
    import asyncio

    from firmware_bridge.registers import Limits, Nameplate
    from firmware_bridge.software import SoftwareConverter

    if "://" not in listen:
        has_no_host = listen.removeprefix(":").isdigit()
        place = f"127.0.0.1:{listen.removeprefix(':')}" if has_no_host else listen
        listen = f"modbus-tcp://{place}"
    nameplate = Nameplate.named(listen, base_mva)
    if serial_number is not None:
        nameplate = Nameplate(serial_number, base_mva)
    limits = Limits(power_limit, power_limit, rate_limit)
    asyncio.run(_run(SoftwareConverter(limits, nameplate), listen))


async def _run(device: "SoftwareConverter", url: str) -> None:
    import asyncio

    from firmware_bridge.server import serve
    from hil.runtime.stopping import Stop

    loop, stop = asyncio.get_running_loop(), Stop()
    with stop.on_signals():
        async with serve(device, url) as address:
            typer.echo(f"Converter listening on {address}")
            ticked_s = loop.time()
            while not stop.reason:
                await asyncio.sleep(_TICK_S)
                now_s = loop.time()
                device.tick(now_s - ticked_s)
                ticked_s = now_s

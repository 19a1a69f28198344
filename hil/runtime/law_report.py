"""What a controller tells an emulator on the same machine, which scores the bench by it."""

from typing import Any

from hil.loop.loop import ControlLoop
from hil.rig.rig import Rig
from hil.runtime.orders import pack_matrix


def law_report(rig: Rig, loop: ControlLoop) -> dict[str, Any]:
    """`gains` is the doubles of `Gains.matrix`; `commands` are recent times and powers."""
    controller = loop.controller
    gains = controller.acting or controller.gains
    return {
        "sources": [source.url for source in rig.sources.values()],
        "sites": rig.site_names,
        "converters": list(rig.converters),
        "gains": pack_matrix(gains.matrix(reactive=True).tobytes()),
        "commands": [[point.time_s, *point.power_pu.tolist()] for point in loop.scope.points],
    }

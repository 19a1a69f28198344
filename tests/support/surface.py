"""What programs can rely on: signatures, commands, flags and JSON keys, as sets of strings.

`python tests/support/surface.py FILE` writes them down, as is done once for each release.
"""

import importlib
import inspect
import json
import subprocess
import sys
import tempfile
from pathlib import Path

import typer

SHOWN = {
    "hil.api": "InputError Recording Refusal design_law emulate_test estimate_modes load_rig "
    "read_recording run_rig write_recording",
    "hil.kernel": "LaggedCovariance StackedCovariance logm",
    "hil.plant": "BusFault Case Converter DivergedError Emulator ForcedOscillation Frequency "
    "GenerationStep GeneratorTrip LineOutage Linear LoadNoise LoadStep Measurement Modes Plant "
    "Pmus Settings Sexs TopsPlant closed_loop_modes load_case open_loop_modes",
    "hil.pmu": "Analog Command Configuration Digital FrameType LinkHealth LinkState Measurements "
    "Message Phasor PmuClient PmuServer Quality Receiver Sample Site Stat Station StreamDecoder "
    "StreamEncoder TimeQuality parse_endpoint",
    "hil.identify.single_lag": "SingleLagEstimator",
    "hil.studies.adaptive": "run",
    "firmware_bridge.fleet": "Fleet",
    "firmware_bridge.plan": "Endpoint",
    "firmware_bridge.qemu": "run_target",
    "firmware_bridge.virtual": "VirtualFleet",
}


def _parameters(name, function):
    """Each by name, by place if it has one, and whether it may be left out."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return
    for place, each in enumerate(parameters):
        yield f"{name}({each.name})"
        if each.kind == each.POSITIONAL_OR_KEYWORD:
            yield f"{name}({each.name} at {place})"
        if each.default is not each.empty:
            yield f"{name}({each.name} optional)"


def _members(name, kind):
    for base in kind.__mro__:
        if base.__module__.startswith(("hil", "firmware_bridge")):
            for member in {*vars(base), *vars(base).get("__annotations__", ())}:
                if not member.startswith(("_", "model_")):
                    yield f"{name}.{member}"
                    if inspect.isfunction(method := getattr(kind, member, None)):
                        yield from _parameters(f"{name}.{member}", method)


def python_names():
    found = set()
    for module, names in SHOWN.items():
        for name in names.split():
            thing, path = getattr(importlib.import_module(module), name), f"{module}.{name}"
            found |= {path, *_parameters(path, thing)}
            if inspect.isclass(thing):
                found |= set(_members(path, thing))
    return found


def flags():
    from hil.cli.main import app

    return {
        f"{name} {flag}"
        for name, command in typer.main.get_command(app).commands.items()
        for parameter in command.params
        for flag in parameter.opts
    }


def key_paths(value, path):
    if isinstance(value, dict):
        for key, each in value.items():
            yield f"{path}.{key}"
            yield from key_paths(each, f"{path}.{key}")
    elif isinstance(value, list):
        for each in value:
            yield from key_paths(each, f"{path}[]")


def _keys(folder, *arguments):
    command = [sys.executable, "-m", "hil", *map(str, arguments), "--json"]
    done = subprocess.run(command, capture_output=True, text=True, cwd=folder, timeout=300)
    assert done.stdout, done.stderr
    lines = done.stdout.splitlines()
    return {key for line in lines for key in key_paths(json.loads(line), arguments[0])}


def offline_keys(folder):
    from hil.api import emulate_test, write_recording

    write_recording(folder / "test.csv", emulate_test("kundur", 200))
    commands = ("demo kundur", "replay out/run.journal", "modes test.csv", "design test.csv")
    return {key for command in commands for key in _keys(folder, *command.split())}


def live_keys(folder):
    from support.rigs import Started, emulating, private_sockets, write_rig

    from hil.api import load_rig

    rig = write_rig(folder)
    url = load_rig(rig).sources["pdc"].url
    with private_sockets(), emulating(rig) as plant:
        found = _keys(folder, "check", rig, "--listen", 1)
        found |= _keys(folder, "frames", url, "--count", 3)
        found |= _keys(folder, "record", url, "frames.csv", "--count", 3)
        with Started("run", rig, "--json") as controller:
            controller.until_status(lambda status: status["state"] == "active")
            for order in ("status", "disarm", "arm"):
                found |= _keys(folder, order, rig)
            found |= set(key_paths(controller.finish(), "run"))
        return found | set(key_paths(plant.finish(), "emulate"))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        parts = {"python": python_names(), "flags": flags()}
        parts |= {"offline": offline_keys(Path(scratch)), "live": live_keys(Path(scratch))}
    Path(sys.argv[1]).write_text(json.dumps({k: sorted(v) for k, v in parts.items()}, indent=0))

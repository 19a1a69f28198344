"""The Cortex-M4 image under QEMU, as a converter for the emulator."""

import asyncio
import contextlib
import shutil
import socket
import struct
import subprocess
import tempfile
from collections.abc import AsyncIterator
from dataclasses import astuple, dataclass
from pathlib import Path

from firmware_bridge.errors import SetupError
from firmware_bridge.links.address import Address
from firmware_bridge.links.port import Host
from firmware_bridge.registers import Limits, Nameplate

SOURCES = Path(__file__).resolve().parents[1] / "csrc" / "target"

_BOOT_TIMEOUT_S = 60.0


@dataclass
class Target:
    """Where the target answers, and what its power stage was last told."""

    url: str
    power_pu: float = 0.0
    reactive_pu: float = 0.0


def _program(name: str, package: str) -> str:
    path = shutil.which(name)
    if path is None:
        raise SetupError(f"the Cortex-M4 target needs {name} (on Debian, install {package})")
    return path


def build_image(folder: Path, limits: Limits, nameplate: Nameplate | None = None) -> Path:
    nameplate = nameplate or Nameplate()
    if not (SOURCES / "Makefile").is_file():
        raise SetupError("the Cortex-M4 target is built from csrc/target, so it needs a checkout")
    _program("arm-none-eabi-gcc", "gcc-arm-none-eabi")
    values = ",".join(f"{value:.9e}f" for value in astuple(limits))
    command = [_program("make", "make"), "-C", str(SOURCES), f"BUILD={folder}", f"LIMITS={values}"]
    command.append(f"EXTRA=-DNAMEPLATE={nameplate.serial_number}ull,{nameplate.base_mva:.9e}f")
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    if done.returncode:
        raise SetupError(f"the Cortex-M4 image did not build:\n{done.stderr}")
    return folder / "wadc-mps2.elf"


def _listener(address: Address) -> socket.socket:
    place = address.serial_place() if address.is_serial else None
    if not isinstance(place, Host):
        raise SetupError(
            "the Cortex-M4 target answers at modbus-rtu://socket://HOST:PORT or "
            "framed://socket://HOST:PORT"
        )
    try:
        return socket.create_server((place.host, place.port))
    except OSError as error:
        raise SetupError(f"cannot listen at {address.target}: {error.strerror}") from None


def _command(qemu: str, image: Path, listener: socket.socket, *, framed: bool) -> list[str]:
    # Without nodelay, each byte of a reply waits for the last one's acknowledgement.
    link = f"socket,id=link,fd={listener.fileno()},server=on,wait=off,nodelay=on"
    uarts = ["null", "stdio", "chardev:link"] if framed else ["chardev:link", "stdio", "null"]
    # If this process is killed, QEMU must not live on. Linux can promise that.
    guard = ["setpriv", "--pdeathsig", "KILL"] if shutil.which("setpriv") else []
    return [
        *guard,
        *(qemu, "-M", "mps2-an386", "-display", "none", "-monitor", "none", "-nic", "none"),
        *("-kernel", str(image), "-chardev", link),
        *(word for uart in uarts for word in ("-serial", uart)),
    ]


async def _follow(output: asyncio.StreamReader, target: Target) -> None:
    async for line in output:
        with contextlib.suppress(ValueError, struct.error):  # a line that a reset cut short
            target.power_pu, target.reactive_pu = struct.unpack(">2f", bytes.fromhex(line.decode()))
    target.power_pu = target.reactive_pu = 0.0


@contextlib.asynccontextmanager
async def run_target(
    url: str, limits: Limits | None = None, nameplate: Nameplate | None = None
) -> AsyncIterator[Target]:
    """Build the image with these limits and run it, its UART at `url`. Port 0 takes a free one.

    It keeps its own time, by the wall clock.
    """
    address = Address(url)
    qemu = _program("qemu-system-arm", "qemu-system-arm")
    async with contextlib.AsyncExitStack() as stack:
        listener = stack.enter_context(_listener(address))
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="wadc-")))
        image = await asyncio.to_thread(build_image, folder, limits or Limits(), nameplate)
        process = await asyncio.create_subprocess_exec(
            *_command(qemu, image, listener, framed=address.scheme == "framed"),
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            pass_fds=[listener.fileno()],
        )
        stack.push_async_callback(_stop, process)
        host, port = listener.getsockname()
        listener.close()
        target = Target(url.replace(address.target, f"socket://{host}:{port}", 1))
        following = asyncio.create_task(_follow(await _booted(process), target))
        stack.callback(following.cancel)
        yield target


async def _booted(process: asyncio.subprocess.Process) -> asyncio.StreamReader:
    assert process.stdout and process.stderr
    try:
        first_line = await asyncio.wait_for(process.stdout.readline(), _BOOT_TIMEOUT_S)
    except TimeoutError:
        raise SetupError(f"the Cortex-M4 target did not boot in {_BOOT_TIMEOUT_S:g} s") from None
    if not first_line:
        complaint = (await process.stderr.read()).decode(errors="replace").strip()
        raise SetupError(f"QEMU did not start: {complaint}")
    return process.stdout


async def _stop(process: asyncio.subprocess.Process) -> None:
    with contextlib.suppress(ProcessLookupError):
        process.kill()
    await process.wait()

"""hil frames: decode a capture, a raw byte file or a live stream."""

import os
import re
import sys
from contextlib import nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from hil.cli.output import JsonFlag, print_json, progress_bar
from hil.errors import InputError

if TYPE_CHECKING:
    from hil.pmu import Message

Count = Annotated[int | None, typer.Option(min=1, metavar="N", help="Stop after N data frames.")]
Seconds = Annotated[
    float | None, typer.Option(min=0, metavar="S", help="Stop after S seconds of data.")
]
_GLIMPSE_FRAMES = 5


def frames(
    source: Annotated[
        str,
        typer.Argument(
            metavar="SOURCE",
            help="A pcap, pcapng or raw file, gzipped or not; or a URL: tcp://, udp://, "
            "tcp+udp://, spontaneous:// or serial://, with ?id=N for the stream's id code.",
        ),
    ],
    count: Count = None,
    seconds: Seconds = None,
    as_json: JsonFlag = False,
) -> None:
    """Decode C37.118 frames, a line for each, and list the stations and channels.

    A live stream is shown for five data frames unless --count or --seconds is given. With --json
    it runs until Ctrl-C.

    \b
    Example:
      hil frames "tcp://192.0.2.10:4712?id=7"
      hil frames substation.pcapng --json
    """
    try:
        if is_live(source):
            is_glimpse = count is None and seconds is None and not as_json
            _show_live(source, _GLIMPSE_FRAMES if is_glimpse else count, seconds, as_json)
        else:
            _show_file(source, count, seconds, as_json)
        sys.stdout.flush()
    except BrokenPipeError:
        # The reader, such as head, has had enough. Python must not flush to it again at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def notice(text: str) -> None:
    typer.echo(f"hil: {text}", err=True)


def is_live(source: str) -> bool:
    is_host_and_port = re.fullmatch(r"[^/]+:\d+(\?.*)?", source) and not Path(source).exists()
    return "://" in source or bool(is_host_and_port)


def _show(message: "Message", stream: str, as_json: bool) -> None:
    from hil.pmu import FrameType, listing

    if message.frame.type is FrameType.HEADER and not message.frame.body:
        # A device's way to say that it has no header. Wireshark does not list it either.
        notice(f"id code {message.frame.idcode} sent an empty header frame")
    elif as_json:
        print_json(listing.as_json(message, stream))
    else:
        print(listing.as_text(message, stream))


def _show_live(url: str, count: int | None, seconds: float | None, as_json: bool) -> None:
    from hil.pmu.listen import FIRST_DATA_WITHIN_S, listen

    def show(message: "Message") -> None:
        _show(message, "", as_json)
        sys.stdout.flush()

    patience_s = (
        FIRST_DATA_WITHIN_S if seconds is None else min(max(seconds, 2.5), FIRST_DATA_WITHIN_S)
    )
    if drops := str(listen(url, show, notice, count, seconds, patience_s).drops):
        notice(drops)


def _show_file(path: str, count: int | None, seconds: float | None, as_json: bool) -> None:
    from hil.pmu import FrameType
    from hil.pmu.capture import read_capture

    # A bar would be in the way of lines that go to the same terminal.
    bar = nullcontext() if sys.stdout.isatty() else progress_bar(Path(path).name)
    with bar as progress:
        capture = read_capture(path, progress)
        data_frames, first_s, problem, any_read = 0, None, None, False
        for stream, packet_s, message in capture:
            if message.frame.type is FrameType.DATA:
                time_s = _stamp_s(message) if packet_s is None else packet_s
                first_s = time_s if first_s is None else first_s
                if data_frames == count or (seconds is not None and time_s - first_s >= seconds):
                    return
                data_frames += 1
            _show(message, stream, as_json)
            problem = problem or message.problem
            any_read = any_read or message.frame.type is not FrameType.EDITION_2024
    if not any_read:
        raise InputError(f"{path}: {problem}")
    for note in filter(None, [*capture.notes, str(capture.drops), problem]):
        notice(note)


def _stamp_s(message: "Message") -> float:
    frame, configuration = message.frame, message.configuration
    return frame.soc + (frame.fracsec / configuration.time_base if configuration else 0)

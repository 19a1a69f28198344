"""hil record: save a live stream as a native recording."""

from contextlib import ExitStack
from pathlib import Path
from typing import Annotated

import typer

from hil.cli.frames import Count, Seconds, is_live, notice
from hil.cli.output import JsonFlag, print_json
from hil.errors import InputError


def record(
    url: Annotated[str, typer.Argument(metavar="URL", help="The stream, as for hil frames.")],
    out: Annotated[
        Path, typer.Argument(metavar="FILE", help="A CSV file; gzipped if it ends in .gz.")
    ],
    count: Count = None,
    seconds: Seconds = None,
    force: Annotated[bool, typer.Option("--force", help="Replace a file that exists.")] = False,
    as_json: JsonFlag = False,
) -> None:
    """Save a live stream as a native recording, until Ctrl-C.

    A lost link is reconnected. If the stream's stations change, the rest goes to FILE-2, and so on.

    \b
    Example:
      hil record "tcp://192.0.2.10:4712?id=7" ambient.csv.gz --seconds 600
    """
    from hil.pmu.listen import listen
    from hil.recordings.recorder import Recorder

    if not is_live(url):
        raise InputError(f"{url} is not a stream's URL, such as tcp://HOST:4712; FILE comes second")
    with ExitStack() as files:
        recorder = Recorder(out, files, force, notice)
        health = listen(url, recorder.add, notice, count, seconds)
    if drops := str(health.drops):
        notice(drops)
    if as_json:
        print_json({"rows": recorder.rows, "files": list(map(str, recorder.paths))})
    else:
        print(f"{recorder.rows} rows in {', '.join(map(str, recorder.paths)) or 'no file'}")

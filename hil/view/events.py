"""The table of events, for reports and the dashboard."""

from collections.abc import Sequence
from datetime import UTC, datetime

from hil.control.messages import Event
from hil.view.blocks import Html, badge, duration, table, tag
from hil.view.words import event_words


def event_table(events: Sequence[Event], origin_s: float | None = None) -> Html:
    """Times are since `origin_s`, or else the time of day."""
    rows = ([_when(event.time_s, origin_s), *_what(event)] for event in events)
    header = ["UTC" if origin_s is None else "Time", "Kind", "What happened"]
    return tag("div", table(header, rows), class_="events")


def utc(time_s: float) -> datetime:
    return datetime.fromtimestamp(time_s, UTC)


def _when(time_s: float, origin_s: float | None) -> Html | None:
    # Release 1 stamped its events 0 until the first sample.
    if not time_s:
        return None
    text = f"{utc(time_s):%H:%M:%S}" if origin_s is None else duration(time_s - origin_s)
    return tag("time", text, datetime=utc(time_s).isoformat(timespec="milliseconds"))


def _what(event: Event) -> tuple[Html, str]:
    tone, label, text = event_words(event.kind, event.text)
    return badge(tone, label), text

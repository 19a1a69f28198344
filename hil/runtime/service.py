"""Tells systemd how the controller is, by the datagrams of sd_notify(3)."""

import contextlib
import os
import socket


def notify(*assignments: str) -> None:
    """It never waits, and does nothing unless systemd has asked to be told."""
    place = os.environ.get("NOTIFY_SOCKET", "")
    if not place.startswith(("/", "@")):
        return
    with contextlib.suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sender:
        sender.setblocking(False)
        sender.sendto(
            "\n".join(assignments).encode(), "\0" + place[1:] if place[0] == "@" else place
        )

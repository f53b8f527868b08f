"""Tells systemd how the agent is doing, as sd_notify(3) does."""

import logging
import os
import socket

log = logging.getLogger(__name__)

_TIMEOUT_SECONDS = 5


def notify(*assignments: str) -> None:
    """Does nothing unless systemd, or a supervisor that speaks its protocol, started the agent."""
    if not (name := os.environ.get("NOTIFY_SOCKET")):
        return
    address = "\0" + name[1:] if name.startswith("@") else name
    try:
        with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as supervisor:
            supervisor.settimeout(_TIMEOUT_SECONDS)
            supervisor.sendto("\n".join(assignments).encode(), address)
    except OSError as error:
        log.warning("cannot notify the service manager at %s: %s", name, error)

"""Holds the reflector's port, and keeps a process answering what arrives there."""

import logging
import socket

from psid_agent.daemon.stamp import reflector
from psid_agent.daemon.stamp.child import Child
from psid_agent.daemon.stamp.keys import KeyFiles
from psid_agent.dataplane.ebpf.programs import Programs
from psid_agent.model.config import Stamp

log = logging.getLogger(__name__)


class Listener:
    def __init__(self, key_files: KeyFiles) -> None:
        self._key_files, self._process = key_files, Child("reflector")
        self._socket: socket.socket | None = None
        self.error: str | None = None

    def follow(self, stamp: Stamp, programs: Programs) -> None:
        """Call in the node's network namespace."""
        wanted = stamp.reflector
        if self._socket and not (wanted and wanted.port == self._socket.getsockname()[1]):
            self.close()
        if wanted is None:
            self.error = None
            return
        try:
            self._socket = self._socket or reflector.listen(wanted.port)
        except OSError as cause:
            error = (
                f"cannot listen on UDP port {wanted.port}: {cause.strerror}; "
                "only the dataplane answers probes"
            )
            if error != self.error:
                log.error("the STAMP reflector %s", error)
            self.error = error
            return
        profile = stamp.profile.get(wanted.key_profile or "")
        key = self._key_files.key(profile) if profile else None
        fds = (programs.programs[name].fd for name in ("psid_reflect", "psid_return"))
        self._process.order(key, [self._socket.fileno(), *fds])
        self.error = self._key_files.errors.get(profile.key_file or "") if profile else None

    def close(self) -> None:
        self._process.close()
        if self._socket:
            self._socket.close()
        self._socket = None

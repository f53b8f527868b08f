"""STAMP keys that stay out of the datastore, as private files in the state directory."""

import errno
import logging
import os
import re
import stat
import time
from collections.abc import Mapping
from contextlib import ExitStack
from pathlib import Path

from psid_agent.errors import PsidError
from psid_agent.model.config import Profile
from psid_agent.model.findings import STAMP, Finding, Refusal

log = logging.getLogger(__name__)

Profiles = Mapping[str, Profile]

_LENGTHS = range(16, 257)  # as the leaf `key`
_REREAD_SECONDS = 0.5
_REASONS = {
    errno.ENOENT: "does not exist",
    errno.ELOOP: "is a symbolic link",
    errno.ENOTDIR: "is in a directory that is a symbolic link or a file",
}


class KeyFiles:
    """The last good key of each file, so that a slip in replacing one stops no probes."""

    def __init__(self, directory: Path) -> None:
        self._directory = directory
        # By the file's name. Both are replaced and never changed, since other threads read them.
        self.keys: Mapping[str, bytes] = {}
        self.errors: Mapping[str, str] = {}
        self._profiles: Profiles = {}
        self._due = 0.0

    def require(self, profiles: Profiles, before: Profiles) -> None:
        """Refuse a profile that newly names an unusable file. State reports on the others."""
        findings = []
        for name, profile in profiles.items():
            if profile.key_file and (
                name not in before or before[name].key_file != profile.key_file
            ):
                try:
                    _read(self._directory, profile.key_file)
                except PsidError as error:
                    path = STAMP.entry("profile", "name", name) / "key-file"
                    findings.append(Finding(path, str(error)))
        if findings:
            raise Refusal(findings)

    def follow(self, profiles: Profiles) -> None:
        """Read the files of `profiles`, unless that has just been done."""
        if profiles is self._profiles and time.monotonic() < self._due:
            return
        keys, errors = {}, {}
        for name in {each.key_file for each in profiles.values() if each.key_file}:
            try:
                keys[name] = _read(self._directory, name)
            except PsidError as error:
                if name in self.keys:
                    keys[name] = self.keys[name]
                outcome = "probes keep the last key" if name in keys else "no probes are sent"
                errors[name] = f"{error}; {outcome}"
        self._report(keys, errors)
        if keys != self.keys:
            self.keys = keys
        self.errors = errors
        self._profiles, self._due = profiles, time.monotonic() + _REREAD_SECONDS

    def key(self, profile: Profile) -> bytes | None:
        if profile.key_file:
            return self.keys.get(profile.key_file)
        return profile.key.encode() if profile.key else None

    def lacks_key(self, profile: Profile) -> bool:
        return profile.key_file is not None and profile.key_file not in self.keys

    def _report(self, keys: Mapping[str, bytes], errors: Mapping[str, str]) -> None:
        for name, error in errors.items():
            if error != self.errors.get(name):
                log.error("%s", error)
        for name, key in keys.items():
            if name not in errors and (name in self.errors or key != self.keys.get(name)):
                log.info("read the key file %s/%s", self._directory.name, name)


def _read(directory: Path, name: str) -> bytes:
    """The key in a file. No error tells anything of the content but that its length is wrong."""
    try:
        key = re.sub(rb"\r?\n\Z", b"", _private_content(directory, name))
        if len(key) in _LENGTHS:
            return key
        size = "is too long" if len(key) > _LENGTHS[-1] else "is too short" if key else "is empty"
        reason = f"{size} (a key has {_LENGTHS[0]} to {_LENGTHS[-1]} octets)"
    except OSError as error:
        reason = _REASONS.get(error.errno or 0, f"cannot be read: {error.strerror}")
    except PsidError as error:
        reason = str(error)
    raise PsidError(f"the key file {directory.name}/{name} in the state directory {reason}")


def _private_content(directory: Path, name: str) -> bytes:
    """The model allows only a plain name, and no link is followed, so the file is in `directory`."""
    flags = os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK | os.O_NOCTTY
    with ExitStack() as stack:
        stack.callback(os.close, parent := os.open(directory, flags | os.O_DIRECTORY))
        stack.callback(os.close, file := os.open(name, flags, dir_fd=parent))
        _require_private(os.fstat(file))
        return os.read(file, 2 * _LENGTHS[-1])


def _require_private(status: os.stat_result) -> None:
    if not stat.S_ISREG(status.st_mode):
        raise PsidError("is not a regular file")
    if status.st_nlink > 1:
        raise PsidError("has another name, as a hard link")
    if status.st_uid != os.geteuid():
        raise PsidError("does not belong to the agent's user")
    if status.st_mode & 0o077:
        raise PsidError("is open to other users (it needs chmod 600)")

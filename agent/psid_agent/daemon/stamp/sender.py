"""Keeps a ticker running while there is anything to probe, and a socket while there is a reflector."""

from pathlib import Path

from psid_agent.daemon.stamp.authentication import Signer
from psid_agent.daemon.stamp.child import Child
from psid_agent.daemon.stamp.keys import KeyFiles
from psid_agent.daemon.stamp.listener import Listener
from psid_agent.daemon.stamp.ticker import Schedule
from psid_agent.dataplane.node import Node
from psid_agent.dataplane.plan import probe_packets
from psid_agent.dataplane.plan.cache import cached
from psid_agent.dataplane.plan.stamp import Sessions
from psid_agent.model.config import TimestampFormat


class Sender:
    def __init__(self, key_dir: Path) -> None:
        self.key_files = KeyFiles(key_dir)
        self.listener = Listener(self.key_files)
        self._ticker = Child("ticker")

    def follow(self, node: Node) -> None:
        """Call on the dataplane's thread."""
        if (plan := node.settled) is None:
            return
        self.key_files.follow(plan.config.stamp.profile)
        self.listener.follow(plan.config.stamp, node.programs)
        if schedule := _schedule(plan.sessions, self.key_files, self.key_files.keys):
            fds = [
                *(node.programs.programs[name].fd for name in ("psid_tick", "psid_verified")),
                *(
                    node.programs.maps[name].fd
                    for name in ("probe_states", "unverified", "list_counters")
                ),
            ]
            self._ticker.order(schedule, fds)
        else:
            self._ticker.close()

    def close(self) -> None:
        self._ticker.close()
        self.listener.close()


@cached
def _schedule(sessions: Sessions, files: KeyFiles, _keys: object) -> Schedule | None:
    """A session that lacks its key is left out. `_keys` ends the caching when a file has changed."""
    by_interval: dict[int, list[int]] = {}
    signers = {}
    for ssid, each in sorted(sessions.by_ssid.items()):
        profile = each.probe.profile
        if files.lacks_key(profile):
            continue
        by_interval.setdefault(profile.interval, []).append(ssid)
        if key := files.key(profile):
            is_ntp = profile.timestamp.format is TimestampFormat.NTP
            tlvs = probe_packets.signed_tlvs(each.entry)
            signers[ssid] = Signer(key, profile.t2_offset, is_ntp, *tlvs, each.list_key)
    return (by_interval, signers) if by_interval else None

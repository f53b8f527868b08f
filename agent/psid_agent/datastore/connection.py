"""The connection to sysrepo."""

import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import sysrepo

from psid_agent.datastore import faults
from psid_agent.datastore.native import extra, ffi, sr, text
from psid_agent.datastore.session import Session
from psid_agent.errors import PsidError
from psid_agent.instance import Instance


def use_private_sysrepo(instance: Instance) -> None:
    """Give this process a sysrepo of its own. libsysrepo reads these settings once."""
    if not instance.repository.exists():  # running of a state directory that has been deleted
        shutil.rmtree(instance.shared_memory, ignore_errors=True)
    for directory in (instance.repository, instance.shared_memory):
        directory.mkdir(mode=0o700, parents=True, exist_ok=True)
    os.environ.update(instance.sysrepo_environment)


class Connection:
    def __init__(self, cache_running: bool = False) -> None:
        with explained("cannot open the datastore"):
            self._connection = sysrepo.SysrepoConnection(cache_running)
        self.handle: Any = self._connection.cdata

    def session(self, user: str | None = None) -> Session:
        return Session.start(self.handle, user)

    @contextmanager
    def access_control(self) -> Iterator[None]:
        """Within the block, NACM governs the sessions that have a user."""
        # Two threads, because the callback for the denial counters waits for one of the others.
        rules, denials = (ffi.new("sr_subscription_ctx_t **") for _ in range(2))
        with self.session() as session:
            faults.check(sr.sr_nacm_init(session.handle, 0, rules), session.handle)
            faults.check(extra.sr_nacm_glob_stats_subscribe(session.handle, 0, denials))
            try:
                yield
            finally:
                sr.sr_unsubscribe(denials[0])
                sr.sr_unsubscribe(rules[0])
                sr.sr_nacm_destroy()

    def load_access_rules(self) -> None:
        """Take the NACM rules as they are now, in a process that must not have threads."""
        sr.sr_nacm_destroy()
        rules = ffi.new("sr_subscription_ctx_t **")
        with self.session() as session:
            result = sr.sr_nacm_init(session.handle, sr.SR_SUBSCR_NO_THREAD, rules)
            sr.sr_unsubscribe(rules[0])
            faults.check(result, session.handle)

    def close(self) -> None:
        self._connection.disconnect()


@contextmanager
def explained(action: str) -> Iterator[None]:
    """For calls that have no session to hold their error: take it from sysrepo's log."""
    messages: list[str] = []

    @ffi.callback("void(sr_log_level_t, const char *)")  # type: ignore[untyped-decorator]
    def collect(level: int, message: Any) -> None:
        if level == sr.SR_LL_ERR:
            messages.append(text(message) or "")

    sr.sr_log_set_cb(collect)
    try:
        yield
    except (sysrepo.SysrepoError, faults.Rejected) as error:
        raise PsidError(f"{action}: {' '.join(messages) or error}") from None
    finally:
        sr.sr_log_set_cb(ffi.NULL)

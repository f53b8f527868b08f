"""Changes all nodes or none.

Every step is a confirmed commit without `persist`, so a node undoes all of them by itself when our
session ends or falls silent. Only when every node has taken every step are they confirmed.
"""

import time
from collections.abc import Mapping
from functools import partial

from psid_agent import linux
from psid_agent.client import sessions
from psid_agent.client.net import changes, xml_text
from psid_agent.client.net.changes import Change
from psid_agent.client.net.fleet import Fleet, require_none
from psid_agent.client.net.lock import Key, Lock
from psid_agent.errors import PsidError
from psid_agent.model.reader import Json

_DRAIN_SECONDS = 0.5  # for packets that are still on an old path


def lock_all(fleet: Fleet) -> None:
    """The locks last as long as the sessions."""
    require_none(fleet.unreachable)
    for datastore in ("running", "candidate"):
        fleet.each(partial(lambda which, name: fleet.sessions[name].lock(which), datastore))


def compare(fleet: Fleet, configs: Mapping[str, Json], lock: Lock) -> dict[str, Change]:
    require_none(fleet.unreachable)
    running = fleet.each(lambda name: sessions.read_xml(fleet.sessions[name], source="running"))
    found, failures = {}, {}
    for name, xml in running.items():  # in turn, since the validator serves one thread
        try:
            found[name] = changes.plan(xml, configs[name], lock.applied(name))
        except PsidError as error:
            failures[name] = str(error)
    require_none(failures)
    return found


def apply(fleet: Fleet, planned: Mapping[str, Change], lock: Lock, seconds: int) -> None:
    def record(owned: Mapping[str, set[Key]], is_applied: bool = False) -> None:
        for name, keys in owned.items():
            lock.record(name, keys)
        lock.save(is_applied)

    before = {name: lock.applied(name) for name in planned}
    # Both old and new, in case this process ends just after confirming.
    record({name: before[name] | change.owned for name, change in planned.items()})
    rollout = _Rollout(fleet, planned, seconds)
    try:
        rollout.commit()
    except PsidError:
        record(before)
        raise
    with linux.uninterrupted():  # or some nodes would keep the change, and the others undo it
        rollout.confirm()
        record({name: change.owned for name, change in planned.items()}, is_applied=True)


class _Rollout:
    def __init__(self, fleet: Fleet, planned: Mapping[str, Change], seconds: int) -> None:
        self._fleet, self._planned, self._seconds = fleet, planned, seconds
        self._holds = {name: change.before for name, change in planned.items()}
        self._pending: set[str] = set()
        self._deadline = time.monotonic() + seconds * 0.9

    def commit(self) -> None:
        try:
            for step in range(3):
                if step == 2 and self._pending:
                    time.sleep(_DRAIN_SECONDS)
                self._fleet.each(partial(self._take, step))
            self._require_time()
        except PsidError as error:
            self._fleet.attempt(
                lambda name: self._fleet.sessions[name].cancel_commit(), self._pending
            )
            raise PsidError(f"{error}\nEvery node returns to what it had.") from None

    def confirm(self) -> None:
        confirmed, failures = self._fleet.attempt(self._confirm, self._pending, at_once=None)
        if failures:
            _, stuck = self._fleet.attempt(self._undo, confirmed)
            unsure = ", ".join([*failures, *stuck])
            reasons = "".join(f"{name}: {why}\n" for name, why in (failures | stuck).items())
            raise PsidError(f"{reasons}The others have what they had; check {unsure} with `diff`.")

    def _require_time(self) -> None:
        """A node whose time ran out has rolled back, and would go on from there without a word."""
        if time.monotonic() > self._deadline:
            raise PsidError(f"this took too long for a --timeout of {self._seconds} s")

    def _take(self, step: int, name: str) -> None:
        self._require_time()
        session, wanted = self._fleet.sessions[name], self._planned[name].steps[step]
        if edit := xml_text.edit(self._holds[name], wanted):
            session.edit_config(sessions.as_edit(edit), target="candidate")
            session.commit(confirmed=True, timeout=str(self._seconds))
            self._pending.add(name)
            self._holds[name] = wanted

    def _confirm(self, name: str) -> None:
        self._fleet.sessions[name].commit()

    def _undo(self, name: str) -> None:
        if edit := xml_text.edit(self._holds[name], self._planned[name].before):
            self._fleet.sessions[name].edit_config(sessions.as_edit(edit), target="running")

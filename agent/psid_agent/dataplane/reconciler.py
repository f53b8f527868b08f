"""Makes what the kernel has equal to what is wanted, for every kind of object alike.

It is level-triggered: it compares, and does not care who or what made the two differ. A commit, its
undoing, a netlink event, a restart and the periodic sweep are all the same call.
"""

import logging
import math
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from typing import Any, Generic, NamedTuple, TypeVar

from psid_agent.errors import PsidError

log = logging.getLogger(__name__)

_Key = TypeVar("_Key")
_Value = TypeVar("_Value")

# The objects of each kind, by its name. A function is called only when its kind's turn has come.
Wanted = Mapping[str, Mapping[Any, Any] | Callable[[], Mapping[Any, Any]]]

SWEEP_SECONDS = 5.0
_SWEEP_SHARE = 0.002  # of one core for each kind, so that a large one is read less often
SLICED_FROM = 8_192  # objects of a kind, whose sweep would hold up a failover or a withdrawal
_SLICE_PAUSE = 0.01
FIGHT_SECONDS = 2.0  # an object that is lost this soon after its repair is being fought over
FIGHT_ROUNDS = 5
_LONGEST_WAIT = 30.0
_REMEMBER_SECONDS = 3600.0


class Edited(dict[_Key, _Value]):
    """Wanted objects that are too many to plan afresh. Its one reader compares only the edits."""

    def __init__(self) -> None:
        self.touched: set[_Key] = set()

    def put(self, key: _Key, value: _Value | None) -> None:
        """None removes it."""
        if self.get(key) != value:
            self.touched.add(key)
            if value is None:
                del self[key]
            else:
                self[key] = value


class Kind(ABC, Generic[_Key, _Value]):
    """How to read and write one kind of the agent's own objects. Errors are OSError or PsidError."""

    name: str
    is_lasting = False  # removing one loses something, so that waits until a commit is final
    has_own_values = False  # the programs write them: a wanted value is only the first
    changes_snapshot = False  # what comes after it must be planned again once it has changed

    @abstractmethod
    def read(self, wanted: Mapping[_Key, _Value]) -> dict[_Key, _Value]: ...

    def slices(self) -> Iterator[Mapping[_Key, _Value]] | None:
        """What `read` gives, a part at a time, if it can. There may be writes in between."""
        return None

    @abstractmethod
    def put(self, key: _Key, value: _Value, exists: bool) -> None: ...

    def remove(self, key: _Key) -> None:
        """By default, an object that is no longer wanted is left as it is."""

    def describe(self, key: _Key) -> str:
        return f"{self.name} {key}"

    def complaint(self, key: _Key) -> str:
        return f"cannot put {self.describe(key)} in place"

    def put_all(self, entries: Mapping[_Key, _Value], actual: Collection[_Key]) -> dict[_Key, str]:
        """Returns why each that failed did."""
        return _each(entries, lambda key: self.put(key, entries[key], key in actual))

    def remove_all(self, keys: Collection[_Key]) -> dict[_Key, str]:
        return _each(keys, self.remove)


class Status(NamedTuple):
    """Of an object that has had trouble. Any other is in place."""

    value: Any = None  # what was wanted
    error: str | None = None
    repairs: int = 0
    streak: int = 0  # of failures, or of repairs that did not last
    tried_at: float = -math.inf
    retry_at: float = math.inf  # while it is not in place

    @property
    def is_contested(self) -> bool:
        return not self.error and self.streak > FIGHT_ROUNDS


class Failed(PsidError):
    def __init__(self, kind: Kind[Any, Any], errors: Mapping[Any, str]) -> None:
        key, error = next(iter(errors.items()))
        super().__init__(f"{kind.complaint(key)}: {error}")
        self.kind, self.errors = kind, errors


class Reconciler:
    """Use from one thread; any may read `statuses` and `repairs`."""

    def __init__(
        self,
        kinds: Sequence[Kind[Any, Any]],
        clock: Callable[[], float] = time.monotonic,
        after_writing: Callable[[], None] = lambda: None,
    ) -> None:
        """An object may refer only to those of the kinds before its own."""
        self._ledgers = {kind.name: _Ledger(kind, clock, after_writing) for kind in kinds}

    @property
    def next_due(self) -> float:
        return min(ledger.due for ledger in self._ledgers.values())

    @property
    def repairs(self) -> int:
        return sum(ledger.repairs for ledger in self._ledgers.values())

    def statuses(self) -> Iterator[tuple[Kind[Any, Any], Any, Status]]:
        for ledger in self._ledgers.values():
            yield from ((ledger.kind, *each) for each in ledger.statuses.copy().items())

    def status(self, kind: str, key: object) -> Status:
        return self._ledgers[kind].statuses.get(key, Status())

    def look_again(self, kinds: Collection[str]) -> None:
        for name in kinds:
            self._ledgers[name].due = -math.inf

    def converge(self, plan: Callable[[], Wanted], vital: Collection[str] = ()) -> None:
        """Add and change in order, and then remove in reverse order what is not lasting.

        Raises Failed at the first new failure of a `vital` kind. All others are tried again later.
        """
        wanted = plan()
        for name, ledger in self._ledgers.items():
            objects = wanted[name]
            has_changed, errors = ledger.converge(objects() if callable(objects) else objects)
            if errors and name in vital:
                ledger.forget(errors)  # so that the next commit answers for them again
                raise Failed(ledger.kind, errors)
            if errors:
                log.error("%s%s", Failed(ledger.kind, errors), _and_others(errors))
            if has_changed and ledger.kind.changes_snapshot:
                return self.converge(plan, vital)
        return self.prune(lasting=False)

    def prune(self, lasting: bool = True) -> None:
        for ledger in reversed(self._ledgers.values()):
            if lasting or not ledger.kind.is_lasting:
                ledger.prune()


class _Ledger:
    """One kind's objects as last read and written, so that work follows the size of a change."""

    def __init__(
        self, kind: Kind[Any, Any], clock: Callable[[], float], after_writing: Callable[[], None]
    ) -> None:
        self.kind, self._clock, self._after_writing = kind, clock, after_writing
        self.statuses: dict[Any, Status] = {}
        self.repairs = 0
        self.due = -math.inf  # when to read the kernel again
        self._wanted: Mapping[Any, Any] | None = None
        self._actual: dict[Any, Any] = {}
        self._leftovers: Collection[Any] = ()
        self._sweep: Iterator[float] | None = None

    def converge(self, wanted: Mapping[Any, Any]) -> tuple[bool, dict[Any, str]]:
        """Whether anything was put in place, and the errors that are new."""
        now, believed = self._clock(), self._actual
        if now >= self.due > -math.inf and wanted is self._wanted and not self.statuses:
            self._sweep = self._sweep or self._in_slices()
            self.due = next(self._sweep, self.due)
        touched: set[Any] = set()
        if isinstance(wanted, Edited):
            touched, wanted.touched = wanted.touched, touched
        is_known = wanted is self._wanted and now < self.due
        if is_known and not touched:
            return False, {}
        self._wanted = None
        if now >= self.due:
            self._actual, self._sweep = self.kind.read(wanted), None
            self.due = now + max(SWEEP_SECONDS, (self._clock() - now) / _SWEEP_SHARE)
        touched.update(self.statuses)
        changes = self._differences(
            {key: wanted[key] for key in touched if key in wanted} if is_known else wanted
        )
        if believed is not self._actual:
            self._note_losses(changes, believed, now)
        changes = self._those_due(changes, wanted, now) if self.statuses else changes
        errors = self.kind.put_all(changes, self._actual) if changes else {}
        if changes:
            self._after_writing()
        done = {key: v for key, v in changes.items() if key not in errors} if errors else changes
        self._actual.update(done)
        fresh = self._note_outcomes(changes, errors, now) if errors or self.statuses else {}
        is_whole = len(self._actual) == len(wanted) and not self.statuses
        suspects = touched.union(self._leftovers) if is_known else self._actual
        self._leftovers = (
            ()
            if is_whole
            else [key for key in suspects if key not in wanted and key in self._actual]
        )
        self._wanted = wanted
        return len(changes) > len(errors), fresh

    def forget(self, keys: Collection[Any]) -> None:
        self.statuses = {key: each for key, each in self.statuses.items() if key not in keys}
        self._wanted = None

    def prune(self) -> None:
        leftovers, self._leftovers = self._leftovers, ()
        errors = self.kind.remove_all(leftovers) if leftovers else {}
        if leftovers:
            self._after_writing()
        for key in leftovers:
            if key not in errors:  # or else the sweep meets it again
                del self._actual[key]
        for key, error in list(errors.items())[:1]:
            log.error("cannot remove %s: %s%s", self.kind.describe(key), error, _and_others(errors))

    def _in_slices(self) -> Iterator[float]:
        """Sweeps a large kind, and yields when it is next due. It ends if it finds a difference."""
        while len(self._actual) >= SLICED_FROM and (slices := self.kind.slices()) is not None:
            started, spent, unseen = self._clock(), 0.0, set(self._actual)
            for found in slices:
                if not found.items() <= self._actual.items():
                    return
                unseen.difference_update(found)
                spent += self._clock() - started
                yield self._clock() + _SLICE_PAUSE
                started = self._clock()
            if any(key in self._actual for key in unseen):
                return
            yield self._clock() + max(SWEEP_SECONDS, spent / _SWEEP_SHARE)

    def _differences(self, wanted: Mapping[Any, Any]) -> dict[Any, Any]:
        actual = self._actual
        if self.kind.has_own_values:
            return {key: v for key, v in wanted.items() if key not in actual}
        return {key: v for key, v in wanted.items() if key not in actual or actual[key] != v}

    def _note_losses(
        self, changes: Mapping[Any, Any], believed: dict[Any, Any], now: float
    ) -> None:
        """What was in place and is still wanted, but differs now, was changed by somebody else."""
        first, contested = [], []
        for key, value in changes.items():
            if key in believed and (self.kind.has_own_values or believed[key] == value):
                old = self.statuses.get(key, Status())
                streak = 1 + (old.streak if now - old.tried_at < FIGHT_SECONDS else 0)
                wait = _wait(streak - FIGHT_ROUNDS) if streak > FIGHT_ROUNDS else 0
                self.statuses[key] = Status(value, None, old.repairs, streak, now, now + wait)
                first += [key] * (streak == 1)
                contested += [key] * (streak == FIGHT_ROUNDS + 1)
        for keys, message in (
            (first, "putting back %s%s, which something else has removed or changed"),
            (contested, "something keeps undoing %s%s; backing off, see `psid doctor`"),
        ):
            if keys:
                log.warning(message, self.kind.describe(keys[0]), _and_others(keys))

    def _those_due(
        self, changes: dict[Any, Any], wanted: Mapping[Any, Any], now: float
    ) -> dict[Any, Any]:
        """Without those that wait for a retry. Statuses that say nothing any more are dropped."""
        for key, status in list(self.statuses.items()):
            is_same = key in wanted and (self.kind.has_own_values or wanted[key] == status.value)
            if not is_same or now - status.tried_at > _REMEMBER_SECONDS:
                del self.statuses[key]
            elif key not in changes:
                streak = status.streak if now - status.tried_at < _LONGEST_WAIT else 0
                self.statuses[key] = status._replace(error=None, streak=streak, retry_at=math.inf)
            elif now < status.retry_at:
                del changes[key]
        return changes

    def _note_outcomes(
        self, tried: Mapping[Any, Any], errors: Mapping[Any, str], now: float
    ) -> dict[Any, str]:
        fresh: dict[Any, str] = {}
        for key in tried.keys() & (self.statuses.keys() | errors.keys()):
            old = self.statuses.pop(key, Status())
            if error := errors.get(key):
                fresh |= {} if old.error else {key: error}
                streak = 1 + (old.streak if old.error else 0)
                retry_at = now + min(_wait(streak), SWEEP_SECONDS)
                self.statuses[key] = Status(tried[key], error, old.repairs, streak, now, retry_at)
            elif not old.error:
                self.repairs += 1
                self.statuses[key] = Status(old.value, None, old.repairs + 1, old.streak, now)
        self.due = min(self.due, *(each.retry_at for each in self.statuses.values()), math.inf)
        return fresh


def _wait(streak: int) -> float:
    return min(0.25 * 2.0 ** min(streak, 16), _LONGEST_WAIT)


def _each(keys: Collection[_Key], action: Callable[[_Key], None]) -> dict[_Key, str]:
    errors = {}
    for key in keys:
        try:
            action(key)
        except (OSError, PsidError) as error:
            errors[key] = getattr(error, "strerror", None) or str(error)
    return errors


def _and_others(keys: Collection[object]) -> str:
    return f" (and {len(keys) - 1:,} more)" if len(keys) > 1 else ""

"""Python functions as sysrepo's callbacks. Each Subscription calls them on a thread of its own."""

import json
import logging
import re
from collections.abc import Callable
from enum import Enum
from typing import Any, Self

from psid_agent.datastore import faults, trees
from psid_agent.datastore.connection import Connection
from psid_agent.datastore.native import NULL, extra, extra_ffi, ffi, ly_ffi, sr, text, untyped
from psid_agent.datastore.session import Datastore, Session
from psid_agent.datastore.trees import Format
from psid_agent.errors import PsidError
from psid_agent.model import MODULE
from psid_agent.model.reader import Json

log = logging.getLogger(__name__)


class Event(Enum):
    ENABLED = sr.SR_EV_ENABLED  # what the datastore holds when the subscription begins
    CHANGE = sr.SR_EV_CHANGE  # proposed; raise to refuse
    DONE = sr.SR_EV_DONE
    ABORT = sr.SR_EV_ABORT


def diff_of(event_session: Session) -> Json:
    """The changes that an event is about. All but creations are marked with yang:operation."""
    tree = extra.sr_get_change_diff(event_session.handle)
    diff = trees.printed(tree, Format.JSON, trees.Defaults.REPORT_ALL)
    # These marks would be most of the objects. No string can hold one, as its quotes are escaped.
    changes: Json = json.loads(diff.replace(b'{"yang:operation":"create"}', b"null"))
    return changes


def printed_diff(event_session: Session) -> bytes:
    """The same as JSON text, without the defaults that came and went with the changes."""
    return trees.printed(extra.sr_get_change_diff(event_session.handle), Format.JSON)


class Subscription:
    def __init__(self, connection: Connection) -> None:
        self._session = connection.session()
        self._handle = ffi.new("sr_subscription_ctx_t **")
        self._callbacks: list[Any] = []  # C holds no reference to them

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Returns once no callback is running."""
        sr.sr_unsubscribe(self._handle[0])
        self._session.stop()

    def on_change(
        self,
        datastore: Datastore,
        handle: Callable[[Event, Session], None],
        module: str = MODULE,
        from_the_start: bool = False,
        watch: bool = False,
    ) -> None:
        """With `watch`, only hear of changes that are done."""

        def callback(session: Session, _id: int, _m: Any, _x: Any, event: int, *_: Any) -> None:
            handle(Event(event), session)

        options = sr.SR_SUBSCR_ENABLED if from_the_start else 0
        options |= sr.SR_SUBSCR_DONE_ONLY | sr.SR_SUBSCR_PASSIVE if watch else 0
        sr.sr_session_switch_ds(self._session.handle, datastore.value)
        wrapped = self._wrap("sr_module_change_cb", callback)
        self._subscribe(
            sr.sr_module_change_subscribe, module.encode(), NULL, wrapped, NULL, 0, options
        )

    def on_read(self, path: str, provide: Callable[[str | None], Any]) -> None:
        """Provide the state at `path`. For a list, `provide` gets the key if only one is asked for."""
        module = path[1:].partition(":")[0]
        parent_path, _, name = path.rpartition("/")
        member = name if ":" in name else f"{module}:{name}"

        def callback(session: Session, *arguments: Any) -> None:
            *_, request, _, parent, _ = arguments
            if not (value := provide(_requested_key(path, text(request) or ""))):
                return
            with session.context() as context:
                if parent_path:
                    trees.parse_into(context, parent[0], {member: value})
                else:
                    parent[0] = trees.from_json(context, {member: value})

        wrapped = self._wrap("sr_oper_get_items_cb", callback)
        arguments = module.encode(), path.encode(), wrapped, NULL, sr.SR_SUBSCR_OPER_MERGE
        self._subscribe(sr.sr_oper_get_subscribe, *arguments)

    def on_rpc(self, name: str, handle: Callable[[Json, Session], Json | None]) -> None:
        """Answer one of our RPCs: `handle` turns its input's members into its output's."""

        def callback(session: Session, _id: int, _p: Any, rpc: Any, event: int, *rest: Any) -> None:
            if event != sr.SR_EV_RPC:
                return
            output = handle(trees.as_json(rpc).get(f"{MODULE}:{name}", {}), session) or {}
            if output:
                with session.context() as context:
                    trees.add_output(context, rest[1], {f"{MODULE}:{name}": output})

        wrapped = self._wrap("sr_rpc_tree_cb", callback)
        self._subscribe(sr.sr_rpc_subscribe_tree, f"/{MODULE}:{name}".encode(), wrapped, NULL, 0, 0)

    def on_notification(self, module: str, handle: Callable[[str, bytes, float], None]) -> None:
        """Receive the name, the XML and the Unix time of each of a module's notifications."""

        def callback(_s: Session, _id: int, kind: int, tree: Any, when: Any, _: Any) -> None:
            if kind == sr.SR_EV_NOTIF_REALTIME:
                top = ly_ffi.cast("struct lyd_node *", tree)
                while top.parent != NULL:
                    top = top.parent
                name = text(top.schema.name) or ""
                handle(name, trees.printed(top, Format.XML), when[0] + when[1] / 1e9)

        wrapped = self._wrap("sr_event_notif_tree_cb", callback, returns=False)
        arguments = module.encode(), NULL, NULL, NULL, wrapped, NULL, 0
        self._subscribe(sr.sr_notif_subscribe_tree, *arguments)

    def _subscribe(self, function: Any, *arguments: Any) -> None:
        faults.check(function(self._session.handle, *arguments, self._handle), self._session.handle)

    def _wrap(self, kind: str, callback: Callable[..., None], returns: bool = True) -> Any:
        """A C callback that turns an exception into the error that the caller sees."""

        def guarded(session: Any, *arguments: Any) -> int | None:
            try:
                callback(Session(session), *arguments)
            except Exception as error:
                if not isinstance(error, PsidError):
                    log.exception("a sysrepo callback failed")
                return faults.report(session, error) if returns else None
            return int(sr.SR_ERR_OK) if returns else None

        self._callbacks.append(extra_ffi.callback(kind, guarded))
        return untyped(self._callbacks[-1])


def _requested_key(path: str, request: str) -> str | None:
    """The key, if `request` is plainly for one entry of the list at `path` and for nothing else."""
    steps = "".join(rf"/(?:[\w-]+:)?{step.rpartition(':')[2]}" for step in path[1:].split("/"))
    key = r"""\[(?:[\w-]+:)?(?:id|name)=(?:'([^']*)'|"([^"]*)")\]"""
    match = re.fullmatch(rf"{steps}{key}(?:/[\w:*-]+)*(?://\.)?", request)
    return match and (match[1] or match[2])

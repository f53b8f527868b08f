"""A sysrepo session. One that has a user is held to that user's NACM rules."""

import json
from collections.abc import Collection, Iterator
from contextlib import ExitStack, contextmanager
from enum import Enum
from typing import Any, Self

from psid_agent.datastore import disk, faults, nodes, trees
from psid_agent.datastore.native import (
    NULL,
    extra,
    extra_ffi,
    ffi,
    ly,
    optional,
    sr,
    text,
    untyped,
)
from psid_agent.datastore.trees import Defaults, Format
from psid_agent.model import MODULE
from psid_agent.model.reader import Json

# How long a subscriber may take. A full table needs a few seconds; sysrepo's default is five.
TIMEOUT_MS = 120_000

# sysrepo names the user in netconf-config-change only for this originator, and other
# subscribers look for the session's id and user under this name too.
_ORIGINATOR = b"netopeer2"


class Datastore(Enum):
    STARTUP = sr.SR_DS_STARTUP
    RUNNING = sr.SR_DS_RUNNING
    CANDIDATE = sr.SR_DS_CANDIDATE
    OPERATIONAL = sr.SR_DS_OPERATIONAL

    def __str__(self) -> str:
        return self.name.lower()


@contextmanager
def _writing(datastore: Datastore, size: int = 0) -> Iterator[None]:
    disk.require_room(datastore is Datastore.STARTUP, size)
    yield
    if datastore is Datastore.STARTUP:
        disk.sync_startup()


class Session:
    """Use from one thread at a time."""

    def __init__(self, handle: Any) -> None:
        self.handle = handle
        self._connection = sr.sr_session_get_connection(handle)
        self._staged = Datastore.RUNNING, 0  # where to, and how many bytes

    @classmethod
    def start(cls, connection: Any, user: str | None = None) -> Self:
        handle = ffi.new("sr_session_ctx_t **")
        faults.check(sr.sr_session_start(connection, sr.SR_DS_RUNNING, handle))
        session = cls(handle[0])
        if user is not None:
            session._check(sr.sr_nacm_set_user(handle[0], user.encode()))
            session.act_for(session.id, user)
        return session

    def sibling(self) -> Self:
        """A new session on the same connection, with no user."""
        return self.start(self._connection)

    def act_for(self, session_id: int, user: str) -> None:
        """Say whose changes these are. This grants and withholds nothing."""
        sr.sr_session_set_orig_name(self.handle, _ORIGINATOR)
        for value in ffi.new("uint32_t[]", [session_id]), ffi.new("char[]", user.encode()):
            sr.sr_session_push_orig_data(self.handle, ffi.sizeof(value), value)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()

    def stop(self) -> None:
        """End the session, which releases its locks."""
        sr.sr_session_stop(self.handle)

    @property
    def id(self) -> int:
        return int(extra.sr_session_get_id(self.handle))

    @property
    def user(self) -> str | None:
        """Whose NACM rules it is held to."""
        return text(sr.sr_nacm_get_user(self.handle))

    @property
    def caller(self) -> str | None:
        """In a callback: the NETCONF user who caused the event. None for a local sysrepo client."""
        user = ffi.new("const void **")
        is_netconf = text(sr.sr_session_get_orig_name(self.handle)) == _ORIGINATOR.decode()
        if is_netconf and sr.sr_session_get_orig_data(self.handle, 1, NULL, user) == sr.SR_ERR_OK:
            return text(ffi.cast("char *", user[0]))
        return None

    @property
    def originator(self) -> str:
        """The same, for the log."""
        return "a local sysrepo client" if self.caller is None else f"user {self.caller!r}"

    @contextmanager
    def unrestricted(self) -> Iterator[None]:
        """Lift NACM, for what the server does on its own account."""
        user = self.user
        sr.sr_nacm_set_user(self.handle, NULL)
        try:
            yield
        finally:
            sr.sr_nacm_set_user(self.handle, optional(user))

    @contextmanager
    def context(self) -> Iterator[Any]:
        """The YANG context. No module can be installed while it is held."""
        context = untyped(sr.sr_acquire_context(self._connection))
        try:
            yield context
        finally:
            sr.sr_release_context(self._connection)

    def get(
        self,
        datastore: Datastore,
        xpath: str,
        encoding: Format = Format.XML,
        defaults: Defaults = Defaults.EXPLICIT,
    ) -> bytes:
        with self.selected(datastore, xpath) as tree:
            return trees.printed(tree, encoding, defaults)

    def get_json(self, datastore: Datastore | None, xpath: str = f"/{MODULE}:*") -> Json:
        """With defaults. In a callback, pass no datastore: the event's own is read, as changed."""
        with self.selected(datastore, xpath) as tree:
            return trees.as_json(tree)

    @contextmanager
    def tree(self, datastore: Datastore, xpath: str = "/*", depth: int = 0) -> Iterator[Any]:
        """A copy of the data, with what is staged. It may be NULL."""
        self._switch(datastore)
        data = ffi.new("sr_data_t **")
        # Here "not found" is an error: the staged edit deletes something that does not exist.
        self._check(sr.sr_get_data(self.handle, xpath.encode(), depth, TIMEOUT_MS, 0, data))
        try:
            yield untyped(data[0].tree) if data[0] != NULL else NULL
        finally:
            sr.sr_release_data(data[0])

    @contextmanager
    def staged(
        self, datastore: Datastore, edit: bytes, encoding: Format, operation: str, options: int
    ) -> Iterator[None]:
        """Within the block, this session sees `edit`, and `apply` makes it real."""
        with ExitStack() as stack:
            with self.context() as context, trees.parsed(context, edit, encoding, options) as tree:
                stack.enter_context(self.staged_tree(datastore, tree, operation, len(edit)))
            yield

    @contextmanager
    def staged_tree(
        self, datastore: Datastore, edit: Any, operation: str, size: int
    ) -> Iterator[None]:
        """The same for a tree, which is copied. `size` is that of its text."""
        self._switch(datastore)
        self._staged = datastore, size
        try:
            if edit != NULL:
                self._check(sr.sr_edit_batch(self.handle, edit, operation.encode()))
            yield
        finally:
            self._switch(datastore)
            sr.sr_discard_changes(self.handle)

    def try_staged(self) -> None:
        """Carry out the staged edit on a copy, and do not validate the result."""
        datastore, size = self._staged
        disk.require_room(datastore is Datastore.STARTUP, size)
        with self.unrestricted(), self.tree(datastore, depth=1):
            pass

    def apply(self, try_first: bool = False) -> None:
        """An edit that may have a `create` has to be tried first.

        When sysrepo refuses to create an entry that exists, it may still store the entry's
        children, past NACM, validation and every subscriber.
        """
        if try_first:
            self.try_staged()
        with _writing(*self._staged):
            self._check(sr.sr_apply_changes(self.handle, TIMEOUT_MS))

    def merge(self, datastore: Datastore, document: Json) -> None:
        edit = json.dumps(document).encode()
        with self.staged(datastore, edit, Format.JSON, "merge", trees.CONFIG):
            self.apply(try_first=b'"create"' in edit)

    def replace(
        self, datastore: Datastore, content: bytes, encoding: Format, module: str | None = None
    ) -> None:
        """Make `content` all that `datastore` holds, of one module or of all."""
        self._switch(datastore)
        with _writing(datastore, len(content)), self.context() as context:
            tree = trees.parse(context, content, encoding, trees.CONFIG)  # sysrepo frees it
            self._check(sr.sr_replace_config(self.handle, optional(module), tree, TIMEOUT_MS))

    def copy(self, source: Datastore, target: Datastore, module: str | None = None) -> None:
        self._switch(target)
        with _writing(target):
            self._check(sr.sr_copy_config(self.handle, optional(module), source.value, TIMEOUT_MS))

    def validate(self, datastore: Datastore) -> None:
        """Check `datastore`, with what is staged, against the YANG modules."""
        self._switch(datastore)
        self._check(sr.sr_validate(self.handle, NULL, TIMEOUT_MS))

    def validated(self, datastore: Datastore, modules: Collection[str]) -> Json:
        """The same, and then the data of `modules` as a commit would store them, hidden or not."""
        self.validate(datastore)
        if not modules:
            return {}
        xpath = " | ".join(f"/{module}:*" for module in modules)
        with self.context() as context, self.unrestricted(), self.tree(datastore, xpath) as tree:
            return trees.validated(context, trees.copied(tree), modules)

    def validate_document(self, document: bytes) -> Json:
        """Check a whole configuration in XML against the YANG modules, and return it as JSON."""
        with self.context() as context:
            tree = trees.parse(context, document, Format.XML, trees.CONFIG)
            present = (node.schema.module for node in nodes.siblings(tree))
            return trees.validated(context, tree, dict.fromkeys((MODULE, *present)))

    def lock(self, datastore: Datastore) -> None:
        self._switch(datastore)
        self._check(sr.sr_lock(self.handle, NULL, 0))

    def unlock(self, datastore: Datastore) -> None:
        self._switch(datastore)
        self._check(sr.sr_unlock(self.handle, NULL))

    def lock_holder(self, datastore: Datastore) -> tuple[int, int] | None:
        """The id of the session that has locked `datastore`, and when it did, in Unix time."""
        locked, holder, when = map(extra_ffi.new, ("int *", "uint32_t *", "int64_t[2]"))
        module = MODULE.encode()
        faults.check(
            extra.sr_get_lock(self._connection, datastore.value, module, locked, holder, when)
        )
        return (holder[0], when[0]) if locked[0] else None

    def authorize(self, request: bytes) -> None:
        """Check an XML RPC against its schema, and that the user may call it."""
        with self._request(request) as (context, rpc):
            with trees.reporting(context) as check:
                check(ly.lyd_validate_op(rpc, NULL, ly.LYD_TYPE_RPC_YANG, NULL))
            self._check(extra.sr_nacm_check_operation(self.handle, rpc))

    def input_of(self, request: bytes) -> Json:
        """The members of an XML RPC's input."""
        with self._request(request) as (_, rpc):
            members: Json = next(iter(trees.as_json(rpc).values()), {})
        return {name: value for name, value in members.items() if not name.startswith("@")}

    def call(self, request: bytes) -> bytes:
        """Send an XML RPC to its subscriber, and return the elements of its output."""
        output = ffi.new("sr_data_t **")
        with self._request(request) as (_, rpc):
            self._check(sr.sr_rpc_send_tree(self.handle, rpc, TIMEOUT_MS, output))
        try:
            tree = untyped(output[0].tree) if output[0] != NULL else NULL
            return trees.printed(ly.lyd_child(tree), Format.XML, Defaults.REPORT_ALL)
        finally:
            sr.sr_release_data(output[0])

    def notify(self, notification: Json) -> None:
        """Send a notification without waiting for its subscribers."""
        document = json.dumps(notification).encode()
        with (
            self.context() as context,
            trees.operation(context, document, Format.JSON, ly.LYD_TYPE_NOTIF_YANG) as tree,
        ):
            self._check(sr.sr_notif_send_tree(self.handle, tree, 0, 0))

    @contextmanager
    def _request(self, request: bytes) -> Iterator[tuple[Any, Any]]:
        with (
            self.context() as context,
            trees.operation(context, request, Format.XML, ly.LYD_TYPE_RPC_YANG) as rpc,
        ):
            yield context, rpc

    @contextmanager
    def selected(self, datastore: Datastore | None, xpath: str) -> Iterator[Any]:
        """A copy of the data. `xpath` must be the agent's own: see read_server.py for a client's."""
        if datastore:
            self._switch(datastore)
        data = ffi.new("sr_data_t **")
        result = sr.sr_get_data(self.handle, xpath.encode(), 0, TIMEOUT_MS, 0, data)
        if result != sr.SR_ERR_NOT_FOUND:
            self._check(result)
        try:
            yield untyped(data[0].tree) if data[0] != NULL else NULL
        finally:
            sr.sr_release_data(data[0])

    def _switch(self, datastore: Datastore) -> None:
        self._check(sr.sr_session_switch_ds(self.handle, datastore.value))

    def _check(self, result: int) -> None:
        faults.check(result, self.handle)

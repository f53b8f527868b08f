"""Maps each RPC to the function that answers it."""

from collections.abc import Callable

from psid_agent.model import NAMESPACE
from psid_agent.netconf import editing, locking, monitoring, notifications, reading
from psid_agent.netconf.messages import BASE, NOTIFICATION, OK, Body, protocol_error
from psid_agent.netconf.reading import NMDA
from psid_agent.netconf.request import Request

_OPERATIONS: dict[tuple[str, str], Callable[[Request], Body]] = {
    (BASE, "get"): reading.get,
    (BASE, "get-config"): reading.get_config,
    (BASE, "edit-config"): editing.edit_config,
    (BASE, "copy-config"): editing.copy_config,
    (BASE, "delete-config"): editing.delete_config,
    (BASE, "discard-changes"): editing.discard_changes,
    (BASE, "validate"): editing.validate,
    (BASE, "commit"): editing.commit,
    (BASE, "cancel-commit"): editing.cancel_commit,
    (BASE, "lock"): locking.lock,
    (BASE, "unlock"): locking.unlock,
    (BASE, "close-session"): locking.close_session,
    (BASE, "kill-session"): locking.kill_session,
    (NOTIFICATION, "create-subscription"): notifications.create_subscription,
    (NMDA, "get-data"): reading.get_data,
    (NMDA, "edit-data"): editing.edit_data,
    (NAMESPACE, "allocate-psid"): editing.allocate_psid,
    (monitoring.NAMESPACE, "get-schema"): monitoring.get_schema,
}


def answer(request: Request) -> Body:
    """The content of the rpc-reply."""
    key = request.namespace, request.name
    if operation := _OPERATIONS.get(key):
        request.authorize()
        return operation(request)
    modules = request.server.modules.values()
    if any(m.namespace == request.namespace and request.name in m.top_nodes for m in modules):
        return request.session.call(request.as_written()) or OK
    raise protocol_error(
        "operation-not-supported", f"there is no operation {request.name!r} in {request.namespace}"
    )

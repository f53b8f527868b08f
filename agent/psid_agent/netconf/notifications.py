"""create-subscription (RFC 5277), for the NETCONF stream and without replay."""

from psid_agent.netconf.filters import Filters
from psid_agent.netconf.messages import OK, protocol_error
from psid_agent.netconf.request import Request


def create_subscription(request: Request) -> bytes:
    if request.text("startTime") or request.text("stopTime"):
        raise protocol_error("operation-failed", "notifications are not kept for replay")
    if request.text("stream", "NETCONF") != "NETCONF":
        raise protocol_error("invalid-value", "the only stream is NETCONF")
    request.client.subscribe(Filters(request.endpoint.modules).parameter(request.find("filter")))
    return OK

"""create-subscription (RFC 5277), for the NETCONF stream and without replay."""

from psid_agent.netconf.filters import Filters
from psid_agent.netconf.messages import OK, protocol_error
from psid_agent.netconf.request import Request


def create_subscription(request: Request) -> bytes:
    if request.text("startTime") or request.text("stopTime"):
        raise protocol_error("operation-failed", "notifications are not kept for replay")
    if request.text("stream", "NETCONF") != "NETCONF":
        raise protocol_error("invalid-value", "the only stream is NETCONF")
    server, client = request.server, request.client
    xpaths = Filters(server.modules).parameter(request.find("filter"))
    if client.outbox:
        raise protocol_error("operation-failed", "this session has a subscription already")
    outbox = client.new_outbox(xpaths)
    client.wait_for(server.reads.check(client.user, xpaths))
    server.stream.add(outbox.subscriber, server.modules)
    client.outbox = outbox  # it is emptied once the reply has been sent
    return OK

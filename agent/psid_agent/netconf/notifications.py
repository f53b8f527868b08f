"""create-subscription (RFC 5277), for the NETCONF stream and without replay."""

from psid_agent.datastore.subscription import Subscription
from psid_agent.netconf import filters
from psid_agent.netconf.messages import OK, protocol_error
from psid_agent.netconf.request import Request


def create_subscription(request: Request) -> bytes:
    if request.text("startTime") or request.text("stopTime"):
        raise protocol_error("operation-failed", "notifications are not kept for replay")
    if request.text("stream", "NETCONF") != "NETCONF":
        raise protocol_error("invalid-value", "the only stream is NETCONF")
    client = request.client
    if client.subscription:
        raise protocol_error("operation-failed", "this session has a subscription already")
    xpath = filters.from_filter(request)
    if xpath:
        request.session.check_xpath(xpath)
    sources = [m.name for m in request.endpoint.modules.values() if m.has_notifications]
    client.subscription = Subscription(request.endpoint.connection, client.user)
    if xpath:
        client.subscription.on_notification(sources, xpath, client.send_notification)
    return OK

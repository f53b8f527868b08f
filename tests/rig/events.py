"""Subscribing to notifications with a filter of one's own."""

from lxml import etree

EVENTS = "urn:ietf:params:xml:ns:yang:ietf-netconf-notifications"


def subscribe(session, rest_of_filter):
    """ncclient's own create_subscription puts the filter in a namespace that netopeer2 refuses."""
    request = f"""<create-subscription xmlns="urn:ietf:params:xml:ns:netconf:notification:1.0">
        <filter {rest_of_filter}</filter></create-subscription>"""
    session.dispatch(etree.fromstring(request))


def next_event(session, seconds=10):
    notification = session.take_notification(timeout=seconds)
    return None if notification is None else notification.notification_ele[1]

"""The module's RPCs and notifications, over ncclient."""

from contextlib import contextmanager

from lxml import etree

from psid_agent.model import NAMESPACE


def call(session, rpc, parameters=""):
    request = f'<{rpc} xmlns="{NAMESPACE}">{parameters}</{rpc}>'
    return etree.fromstring(session.dispatch(etree.fromstring(request)).xml.encode())


@contextmanager
def notifications(agent, *names):
    """Gives a function that waits for the next one, and returns its leaves or None."""

    def take(seconds=10):
        if notification := session.take_notification(timeout=seconds):
            leaves = (node for node in notification.notification_ele[1].iter() if not len(node))
            return {etree.QName(leaf).localname: leaf.text for leaf in leaves}
        return None

    with agent.connect() as session:
        session.create_subscription([f'<{name} xmlns="{NAMESPACE}"/>' for name in names])
        yield take

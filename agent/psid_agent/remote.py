"""A NETCONF session to an agent, over its local socket or over SSH. These names are public."""

from psid_agent.client.sessions import Target, as_edit, connect, read, read_xml

__all__ = ["Target", "as_edit", "connect", "read", "read_xml"]

"""A NETCONF client that sends exactly the bytes it is given."""

import re

import paramiko
from lxml import etree

from tests.rig.documents import NC


def hello(version):
    capability = f"<capability>urn:ietf:params:netconf:base:{version}</capability>"
    return f'<hello xmlns="{NC}"><capabilities>{capability}</capabilities></hello>]]>]]>'.encode()


def rpc(operation, attributes='message-id="1"'):
    return f'<rpc xmlns="{NC}" {attributes}>{operation}</rpc>'.encode()


def error_tag(reply):
    return reply.findtext(".//{*}error-tag")


class RawClient:
    def __init__(self, agent, version="1.1", user="admin", terminal=False):
        self.version = version
        self.transport = paramiko.Transport(tuple(agent.address()))
        key = paramiko.Ed25519Key.from_private_key_file(str(agent.credentials.key(user)))
        self.transport.connect(username=user, pkey=key)
        self.channel = self.transport.open_session()
        self.channel.settimeout(30)
        if terminal:
            self.channel.get_pty()
        self.channel.invoke_subsystem("netconf")
        self._unread = b""
        self.hello = etree.fromstring(self._until(b"]]>]]>"))

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.transport.close()

    def greet(self):
        self.channel.sendall(hello(self.version))
        return self

    def frame(self, message, chunk=1 << 30):
        if self.version == "1.0":
            return message + b"]]>]]>"
        parts = (message[at : at + chunk] for at in range(0, len(message), chunk))
        return b"".join(b"\n#%d\n%b" % (len(part), part) for part in parts) + b"\n##\n"

    def ask(self, message):
        self.channel.sendall(self.frame(message))
        return self.reply()

    def reply(self):
        if self.version == "1.0":
            return etree.fromstring(self._until(b"]]>]]>"))
        return etree.fromstring(re.sub(rb"\n#\d+\n", b"", self._until(b"\n##\n")))

    def is_closed(self):
        return self.channel.recv(1) == b""

    def _until(self, mark):
        while mark not in self._unread:
            data = self.channel.recv(1 << 20)
            assert data, "the server closed the session"
            self._unread += data
        message, _, self._unread = self._unread.partition(mark)
        return message

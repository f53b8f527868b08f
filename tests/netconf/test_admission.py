"""What one peer or one user holds of the SSH listener keeps nobody else out."""

import asyncio
import socket
import subprocess
import threading
from contextlib import ExitStack, suppress

import asyncssh
import paramiko
import pytest

from psid_agent.netconf import limits
from psid_agent.netconf.admission import CHANNELS_PER_USER, CONNECTIONS_PER_USER, Admission
from tests.rig.documents import numbered_psids, psids
from tests.rig.raw_netconf import RawClient, error_tag, hello, rpc
from tests.rig.waiting import eventually


@pytest.fixture
def stack():
    with ExitStack() as stack:
        yield stack


def log_in(stack, agent, user, connection=None):
    transport = stack.enter_context(paramiko.Transport(connection or tuple(agent.address())))
    key = paramiko.Ed25519Key.from_private_key_file(str(agent.credentials.key(user)))
    transport.connect(username=user, pkey=key)
    return transport


def connect_silently(stack, agent, source="127.0.0.1"):
    connection = stack.enter_context(socket.create_connection(agent.address(), 20, (source, 0)))
    assert connection.recv(4, socket.MSG_PEEK) == b"SSH-"
    return connection


def is_served(agent, user="admin"):
    with suppress(paramiko.SSHException, EOFError, OSError), RawClient(agent, user=user) as client:
        return error_tag(client.greet().ask(rpc("<close-session/>"))) is None
    return False


def test_a_login_takes_the_place_of_the_oldest_unfinished_one(builtin, stack):
    oldest, *_ = [connect_silently(stack, builtin.agent) for _ in range(limits.LOGINS)]
    assert is_served(builtin.agent)
    assert oldest.makefile("rb").read().startswith(b"SSH-")  # which reads to the end


def test_unfinished_logins_do_not_displace_a_slow_one_from_another_address(builtin, stack):
    slow = connect_silently(stack, builtin.agent)
    for _ in range(2 * limits.LOGINS):
        connect_silently(stack, builtin.agent, "127.0.0.2")
    assert log_in(stack, builtin.agent, "admin", slow).is_authenticated()


def test_the_addresses_of_one_ipv6_subnet_count_as_one_peer():
    class Peer:
        channels, is_dropped = 0, False

        def drop(self):
            self.is_dropped = True

    admission, peers = Admission(), [Peer() for _ in range(limits.LOGINS + 1)]
    admission.arrive(peers[0], "2001:db8:1::1")
    for number, peer in enumerate(peers[1:]):
        admission.arrive(peer, f"2001:db8:2::{number:x}")
    assert [peer for peer in peers if peer.is_dropped] == [peers[1]]


def test_idle_connections_are_limited_for_each_user(builtin, stack):
    agent = builtin.agent
    idle = [log_in(stack, agent, "viewer") for _ in range(CONNECTIONS_PER_USER)]
    assert (is_served(agent, "viewer"), is_served(agent)) == (False, True)
    assert "refused a connection of 'viewer': the limit of 80" in agent.log.read_text()
    idle[0].close()
    eventually(lambda: is_served(agent, "viewer"))


def test_idle_channels_are_limited_for_each_user_over_all_connections(builtin, stack):
    agent = builtin.agent
    connections = [log_in(stack, agent, "viewer") for _ in range(2)]
    idle = [each.open_session() for each in connections for _ in range(CHANNELS_PER_USER // 2)]
    with pytest.raises(paramiko.ChannelException, match="Resource shortage"):
        connections[0].open_session()
    assert is_served(agent)
    idle[0].close()
    eventually(lambda: is_served(agent, "viewer"))


def test_environment_variables_are_refused(builtin):
    async def offer():
        async with asyncssh.connect(
            *builtin.agent.address(),
            username="viewer",
            client_keys=[builtin.agent.credentials.key("viewer")],
            known_hosts=str(builtin.agent.credentials.known_hosts),
            config=None,
        ) as connection:
            channel, _ = await connection.create_session(
                asyncssh.SSHClientSession, subsystem="netconf"
            )
            # No client asks for the answer, so none has a public way to.
            return await channel._make_request(b"env", *map(asyncssh.packet.String, "AB"))

    assert asyncio.run(offer()) is False


def test_a_peer_that_reads_no_answers_is_not_read_either(builtin, stack):
    connection = connect_silently(stack, builtin.agent)
    transport = log_in(stack, builtin.agent, "viewer", connection)
    builtin.edit(srv6={"psid": psids(*numbered_psids(5000), description="x" * 1000)})
    channel = transport.open_session(window_size=2**32 - 1)
    channel.invoke_subsystem("netconf")
    resume = threading.Event()
    stack.callback(resume.set)
    receive = transport.packetizer.read_message
    transport.packetizer.read_message = lambda: resume.wait() and receive()
    get = rpc("<get-config><source><running/></source></get-config>") + b"]]>]]>"
    channel.sendall(hello("1.0") + get * 3)

    def is_left_unread():
        transport.global_request("x" * 1000, wait=False)
        ports = f"sport = {builtin.agent.address().port} and dport = {connection.getsockname()[1]}"
        return int(subprocess.check_output(["ss", "-Htn", ports]).split()[1]) > 10_000

    eventually(is_left_unread, 60)
    assert is_served(builtin.agent)

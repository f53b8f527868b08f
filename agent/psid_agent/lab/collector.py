"""A gNMI client of a lab's agent."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import grpc
from pygnmi.create_gnmi_path import gnmi_path_generator
from pygnmi.spec.v080 import gnmi_pb2, gnmi_pb2_grpc

from psid_agent.gnmi import certificates
from psid_agent.lab.agents import Agent

LISTEN = "--gnmi=127.0.0.1:0"


def certificate(agent: Agent, user: str = "collector") -> list[Path]:
    """The authority's certificate, and the user's certificate and key."""
    return certificates.issue_client(
        agent.instance.tls, user, 1, agent.instance.state_dir / "clients" / user
    )


@contextmanager
def stub(agent: Agent, user: str = "collector") -> Iterator[Any]:
    authority, chain, key = (path.read_bytes() for path in certificate(agent, user))
    credentials = grpc.ssl_channel_credentials(authority, key, chain)
    options = ("grpc.max_receive_message_length", -1), ("grpc.enable_http_proxy", 0)
    with grpc.secure_channel(str(agent.address("gnmi")), credentials, options) as channel:
        yield gnmi_pb2_grpc.gNMIStub(channel)


def get(client: Any, path: str, encoding: str = "PROTO", content: str = "ALL") -> Any:
    """The updates that a Get of one path returns."""
    request = gnmi_pb2.GetRequest(path=[gnmi_path_generator(path)], encoding=encoding, type=content)
    return client.Get(request, timeout=120).notification[0].update


def packets(agent: Agent, plane: str) -> dict[str, int]:
    """By PSID."""
    with stub(agent) as client:
        updates = get(client, f"/path-segment/{plane}/psid[id=*]/counters/packets")
    return {update.path.elem[2].key["id"]: update.val.uint_val for update in updates}

"""Rules for a whole network, which no single node can check."""

from collections.abc import Iterator, Mapping

from psid_agent.model.config import Config
from psid_agent.model.rules.domain import mpls, srv6, tenants, uses
from psid_agent.model.rules.domain.network import Mismatch, Network


def check(configs: Mapping[str, Config]) -> Iterator[Mismatch]:
    """`configs` holds each node's configuration, under the name to call it by."""
    network = Network(configs)
    yield from srv6.check(network)
    yield from mpls.check(network)
    yield from tenants.check(network)
    yield from uses.check(network)

"""An identity among an RPC's parameters is read with the prefixes that its client declared."""

import pytest

from tests.rig.raw_netconf import RawClient, error_tag, rpc

MONITORING = "urn:ietf:params:xml:ns:yang:ietf-netconf-monitoring"
NMDA = "urn:ietf:params:xml:ns:yang:ietf-netconf-nmda"
DATASTORES = "urn:ietf:params:xml:ns:yang:ietf-datastores"


def get_schema(parameter):
    identifier = "<identifier>path-segment</identifier>"
    return f'<get-schema xmlns="{MONITORING}">{identifier}{parameter}</get-schema>'


@pytest.mark.parametrize(
    "operation",
    [
        get_schema(f'<format xmlns:ncm="{MONITORING}">ncm:yang</format>'),
        get_schema("<format>yang</format>"),
        f'<get-data xmlns="{NMDA}"><n:datastore xmlns:n="{NMDA}" xmlns="{DATASTORES}">running'
        "</n:datastore></get-data>",
        f'<get-data xmlns="{NMDA}" xmlns:a="{DATASTORES}"><datastore xmlns:b="{DATASTORES}">'
        "b:running</datastore></get-data>",
    ],
    ids=["a prefix for the RPC's namespace", "no prefix", "the default namespace", "two prefixes"],
)
def test_an_identity_may_be_spelt_in_any_way(builtin, operation):
    with RawClient(builtin.agent).greet() as client:
        reply = client.ask(rpc(operation))
    assert error_tag(reply) is None
    assert reply.find("{*}data") is not None

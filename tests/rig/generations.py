"""A series of configurations in which a packet or a PSID shows which one it comes from."""

from tests.rig import documents
from tests.rig.documents import edit, psids
from tests.rig.packets import SRH, udp6

PORT = 4010
PACKET = udp6(port=PORT)
_PREFIX = "2001:db8:f:"
_PSIDS = 200


def segments(number):
    """Neighbours in the series differ in every segment, and in how many there are."""
    return [f"2001:db8:d:{number:x}::{at}" for at in range(1, 2 + number % 5)]


def path_psid(number):
    return f"2001:db8:e:{number:x}::f"


def own_psids(number):
    return {f"{_PREFIX}{number:x}::{at:x}" for at in range(1, _PSIDS + 1)} if number else set()


def step(old, new, psid=(), policy=(), **members):
    """The `config` of an edit-config from one generation to another. Generation 0 is empty."""
    moving = documents.policy("moving", ["2001:db8:2::/64"], segments(new), path_psid(new))
    entries = [*psids(*own_psids(old), operation="delete"), *psids(*own_psids(new)), *psid]
    policies = [moving | {"operation": "replace"}, *policy]
    return edit(srv6={"psid": entries}, policy=policies, **members)


def of_packet(packet):
    """The generation that encapsulated `packet`. Fails unless all of the packet is of that one."""
    number = int(packet.dst.split(":")[3], 16)
    listed = segments(number)
    assert packet.dst == listed[0]
    assert packet[SRH].addresses == [*reversed(listed), path_psid(number)]
    assert (packet[SRH].segleft, packet[SRH].lastentry) == (len(listed) - 1, len(listed))
    assert packet.plen == len(packet.payload)
    assert bytes(packet[SRH].payload)[8:] == bytes(PACKET)[8:]
    return number


def of_psids(ids):
    """The generation of the series' PSIDs among `ids`. Fails unless they are one whole set."""
    ours = {each for each in ids if each.startswith(_PREFIX)}
    number = int(min(ours).split(":")[3], 16)
    assert ours == own_psids(number)
    return number


def in_force(flow):
    """The generation that encapsulates packets now."""
    (number,) = {of_packet(packet) for packet in flow.fresh_arrivals(PORT)}
    return number

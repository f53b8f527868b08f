"""An agent's pinned BPF maps, as another program on the host would reach them."""

import ctypes
from ipaddress import IPv6Address

from psid_agent.dataplane.ebpf.libbpf import Map
from psid_agent.dataplane.node import pin_dir

_libbpf = ctypes.CDLL("libbpf.so.1")


def pin(router, name):
    return pin_dir(router.agent.instance.name) / "maps" / name


def pinned(router, name):
    return Map.pinned_at(pin(router, name))


def psids(router):
    return {str(IPv6Address(key)) for key in pinned(router, "srv6_psids").keys()}  # noqa: SIM118


def freeze(table):
    """From now on, the kernel refuses every write from user space."""
    assert _libbpf.bpf_map_freeze(table.fd) == 0


def create(shape):
    sizes = shape.key_size, shape.value_size, shape.max_entries
    fd = _libbpf.bpf_map_create(shape.type, None, *sizes, None)
    assert fd >= 0
    return Map(fd)

"""Builds a path in Python, and pushes it to its egress and its headend with ncclient.

It is written for the network of examples/srv6:

    python3 controller.py HEADEND_HOST:PORT EGRESS_HOST:PORT SSH_KEY KNOWN_HOSTS
"""

import argparse
import sys
from pathlib import Path
from typing import Any

import psid_bindings
from psid_agent import remote
from psid_agent.errors import PsidError
from psid_agent.settings import HostPort

PSID = "2001:db8:c:f100::"
SEGMENTS = "2001:db8:b1:1::", "2001:db8:b2:1::", "2001:db8:c:e000::"


def egress_config() -> Any:
    node = psid_bindings.new()
    psid = node.srv6.psid.add(PSID)
    psid.locator = "main"
    psid.description = "silver, from headend"
    return node


def headend_config() -> Any:
    node = psid_bindings.new()
    policy = node.policy.add("silver")
    policy.prefix.append("198.51.100.20/32")
    segment_list = policy.candidate_path.add("main").segment_list.add("core")
    segment_list.psid = PSID
    for index, sid in enumerate(SEGMENTS, 1):
        segment_list.segment.add(index).sid = sid
    return node


def main(headend: str, egress: str, key: str, known_hosts: str) -> None:
    # The egress first, so that it knows the PSID when the first packet comes.
    for address, node in ((egress, egress_config()), (headend, headend_config())):
        target = remote.Target(
            HostPort.parse(address), identity=Path(key), known_hosts=Path(known_hosts)
        )
        with remote.connect(target) as session:  # an ncclient manager, with the host key checked
            session.edit_config(psid_bindings.to_edit_config(node), target="running")
            stored = psid_bindings.from_reply(session.get_config("running"))
            print(f"{address} has {len(stored.srv6.psid)} PSIDs and {len(stored.policy)} policies")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Add a path to the network of examples/srv6.")
    parser.add_argument("headend", help="HOST:PORT")
    parser.add_argument("egress", help="HOST:PORT")
    parser.add_argument("key", help="the private SSH key of the user admin")
    parser.add_argument("known_hosts", help="the file with both nodes' host keys")
    try:
        main(**vars(parser.parse_args()))
    except (PsidError, ValueError) as error:
        sys.exit(str(error))

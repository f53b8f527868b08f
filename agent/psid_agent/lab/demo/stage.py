"""Runs a scenario in a lab of its own, and removes the lab however the scenario ends."""

import signal
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

from lxml import etree

from psid_agent import shipped
from psid_agent.dataplane.ebpf import compiler
from psid_agent.errors import PsidError
from psid_agent.lab.agents import Agent
from psid_agent.lab.network import LABS, Lab
from psid_agent.model import NAMESPACE

DIAMOND = """\
                 / north \\
client - headend           egress - server
                 \\ south /"""

_KEPT = "kept"


def play(scenario: Callable[[Lab], None], keep: bool) -> None:
    for number in (signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, signal.default_int_handler)
    for hook in compiler.HOOKS:  # once, and not by every agent at the same time
        compiler.object_file(hook)
    with ExitStack() as cleanup:
        lab = cleanup.enter_context(Lab())
        scenario(lab)
        print("Every figure is as it should be.")
        if keep:
            (lab.directory / _KEPT).touch()
            cleanup.pop_all()
            _suggest(lab)


def remove_kept() -> None:
    kept = list(LABS.glob(f"*/{_KEPT}"))
    for marker in kept:
        Lab(marker.parent).remove()
    print(f"Removed {len(kept)} demo network{'' if len(kept) == 1 else 's'}.")


def say(text: str) -> None:
    print(f"{text}\n", flush=True)


def expect(holds: bool, claim: str) -> None:
    if not holds:
        raise PsidError(f"the demo expected that {claim}, and it is not so")


@contextmanager
def notifications(agent: Agent, *names: str) -> Iterator[Callable[[], dict[str, str]]]:
    """Gives a function that waits for the next of these, prints it, and returns its leaves."""

    def show_next() -> dict[str, str]:
        if (notification := session.take_notification(timeout=10)) is None:
            raise PsidError(f"the demo expected a notification ({', '.join(names)}), and none came")
        content = notification.notification_ele[1]
        leaves = {etree.QName(leaf).localname: leaf.text for leaf in content}
        print(f"  {etree.QName(content).localname}:", *(f"{n}={v}" for n, v in leaves.items()))
        return leaves

    with agent.connect() as session:
        session.create_subscription([f'<{name} xmlns="{NAMESPACE}"/>' for name in names])
        yield show_next


def _suggest(lab: Lab) -> None:
    psid = "./psid" if shipped.IS_CHECKOUT else "psid"
    inside = f"{psid} exec --state-dir {lab.directory / 'headend'} --"
    client = lab["client" if "client" in lab.nodes else "red1"]
    print(
        "\nThe network is still up. As root, try:\n"
        f"  {inside} ip netns exec {client.netns} ping -c 3 198.51.100.10\n"
        f"  {psid} show --state-dir {lab.directory / 'egress'}\n"
        f"  {inside} sysrepocfg -X -m path-segment\n"
        f"  {psid} demo --stop"
    )

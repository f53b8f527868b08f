"""`psid demo`."""

import click

from psid_agent.cli.agent import need_runtime

_SCENARIOS = "srv6", "mpls", "stamp", "protection", "loss", "vpn", "net"


@click.command()
@click.argument("scenario", type=click.Choice(_SCENARIOS), default=_SCENARIOS[0])
@click.option("--keep", is_flag=True, help="Leave the network up, and print commands to try.")
@click.option("--stop", is_flag=True, help="Remove the networks that --keep left up.")
def demo(scenario: str, keep: bool, stop: bool) -> None:
    """Run a whole network in namespaces, with real traffic.

    It checks its own figures, and exits with 1 if one is wrong.

    \b
    Example:
      sudo psid demo --keep
    """
    need_runtime()
    from psid_agent.lab.demo import (
        counting,
        liveness,
        network_file,
        passive,
        protection,
        stage,
        vpn,
    )

    scenarios = {
        "srv6": counting.srv6,
        "mpls": counting.mpls,
        "stamp": liveness.stamp,
        "protection": protection.one_plus_one,
        "loss": passive.lossy_link,
        "vpn": vpn.two_tenants,
        "net": network_file.one_file,
    }
    if keep and scenario == "loss":
        raise click.UsageError("the loss demo's faulty link ends with it, so it cannot be kept")
    if keep and scenario == "net":
        raise click.UsageError("the net demo cannot be kept; it leaves its files and its page")
    if stop:
        stage.remove_kept()
    else:
        stage.play(scenarios[scenario], keep)

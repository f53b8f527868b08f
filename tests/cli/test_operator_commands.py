"""apply, confirm, show and top, against a live agent."""

import json
import os
import pty
import re
import subprocess
import termios
import threading
from contextlib import contextmanager, suppress
from pathlib import Path

import pytest
from scapy.layers.inet6 import ICMPv6PacketTooBig, IPv6

from psid_agent import cli
from psid_agent.cli.rates import Meter
from psid_agent.lab.agents import PSID as COMMAND
from tests.rig.commands import psid
from tests.rig.documents import document, path, policy, psids, segment_list, tenant
from tests.rig.packets import DT46, FAR, FAR_PSID, NEW_PSID, OTHER_PSID, PSID, SOURCE, srv6, udp4
from tests.rig.waiting import eventually

ADD = document(srv6={"p_flag_bit": 7, "psid": psids(NEW_PSID, locator="main", description="a b")})
NASTY = "[bold]%s</b> \x9b2J\u202e'\""


@pytest.fixture
def router(xdp_router):
    return xdp_router


def local(router):
    return [f"--state-dir={router.agent.instance.state_dir}"]


def over_ssh(router):
    target = router.agent.target()
    return [
        f"--host={target.address}",
        f"--identity={target.identity}",
        f"--known-hosts={target.known_hosts}",
    ]


def in_terminal(*arguments, typed=b""):
    """The lines that a command draws on a terminal of 80 columns."""
    ours, theirs = pty.openpty()
    termios.tcsetwinsize(theirs, (24, 80))
    environment = {k: v for k, v in os.environ.items() if k != "COLUMNS"} | {"TERM": "xterm"}
    drawn = b""
    with subprocess.Popen([*COMMAND, *arguments], stdin=theirs, stdout=theirs, env=environment):
        os.close(theirs)
        with suppress(OSError):
            while data := os.read(ours, 4096):
                drawn += data
                if b"Packets/s" in drawn:
                    os.write(ours, typed)
    os.close(ours)
    return re.split(r"[\r\n]+", re.sub(r"\x1b\[[0-9;?]*[a-zA-Z]", "", drawn.decode()))


@contextmanager
def traffic(router, packet):
    stop, frame = threading.Event(), router.west.frame(packet)

    def send():
        while not stop.wait(0.005):
            router.west.send(frame)

    sender = threading.Thread(target=send)
    sender.start()
    try:
        yield
    finally:
        stop.set()
        sender.join()


@pytest.mark.parametrize("name", sorted(cli.psid.commands))
def test_every_command_s_help_has_an_example(name):
    assert re.search(rf"Example:\n +(sudo )?psid {name}", psid(name, "--help").stdout)


@pytest.mark.parametrize("where", [local, over_ssh])
def test_apply_shows_the_difference_and_commits_it_once(router, where):
    difference = [f"+ srv6/psid[id='{NEW_PSID}']", "+   locator main", '+   description "a b"']
    assert (
        psid("apply", "-", "--dry-run", *where(router), input=ADD).stdout.splitlines() == difference
    )
    assert not router.counts(NEW_PSID)
    assert psid("apply", "-", *where(router), input=ADD).stdout.splitlines() == [
        *difference,
        "Committed.",
    ]
    assert router.counts(NEW_PSID)
    assert psid("apply", "-", *where(router), input=ADD).stdout == "Nothing to change.\n"


def test_apply_replaces_deletes_and_saves(router):
    deletion = document(
        srv6={"psid": {"id": PSID, "operation": "delete"}, "source_address": "2001:db8::9"}
    )
    assert psid("apply", "-", *local(router), input=deletion).stdout.splitlines() == [
        "~ srv6/source-address 2001:db8:c::1 -> 2001:db8::9",
        f"- srv6/psid[id='{PSID}']",
        "Committed.",
    ]
    whole = json.dumps({"path-segment:path-segment": {"srv6": {"psid": [{"id": NEW_PSID}]}}})
    assert psid("apply", "-", "--replace", "--save", *local(router), input=whole).returncode == 0
    assert router.stored() == router.stored("startup") == {NEW_PSID}


def test_apply_sends_nothing_that_is_invalid(router):
    result = psid(
        "apply", "-", *local(router), input=document(srv6={"psid": psids(NEW_PSID, DT46)})
    )
    assert (result.returncode, "<stdin>:1: " in result.stderr) == (1, True)
    assert NEW_PSID not in router.stored()


def test_apply_with_confirm_rolls_back_unless_confirmed(router):
    assert psid("apply", "-", "--confirm=2", *local(router), input=ADD).returncode == 0
    eventually(lambda: NEW_PSID not in router.stored())
    assert "no confirmed commit" in psid("confirm", *local(router)).stderr

    psid("apply", "-", "--confirm=60", *local(router), input=ADD)
    assert psid("confirm", *local(router)).stdout == "Confirmed.\n"
    with router.session.locked("running"):  # which a pending commit would refuse
        assert router.counts(NEW_PSID)


def test_an_unknown_or_changed_host_key_is_refused(router, tmp_path):
    known = tmp_path / "known_hosts"
    assert "has no host key for" in psid("show", *over_ssh(router), f"--known-hosts={known}").stderr
    address, wrong = router.agent.address(), f"{router.agent.credentials.key('admin')}.pub"
    known.write_text(f"[{address.host}]:{address.port} {Path(wrong).read_text()}")
    assert "is not the one in" in psid("show", *over_ssh(router), f"--known-hosts={known}").stderr


def test_no_agent_is_one_clear_line(tmp_path):
    for command in ("show", "top", "confirm"):
        result = psid(command, f"--state-dir={tmp_path}")
        assert (result.returncode, result.stderr.count("\n")) == (1, 1)


@pytest.fixture
def busy(router):
    router.edit(
        srv6={"psid": psids(PSID, description="gold " + NASTY + " and much more" * 8)},
        policy=policy("silver", ["198.51.100.0/24"], [FAR], FAR_PSID),
    )
    router.west.send(srv6([DT46], PSID), srv6([DT46], NEW_PSID), udp4())
    router.east.receive(3)
    return router


def test_show_prints_every_table_and_text_stays_text(busy):
    output = psid("show", *local(busy)).stdout
    assert re.search(rf"{PSID} +1 +80 +\d+ s ago +gold \[bold\]%s</b> \\x9b2J\\u202e'\"", output)
    assert re.search(rf"silver +main\* +list +{FAR_PSID} +1 +60", output)
    assert re.search(r"to-west +\w+", output)
    assert re.search(r"unknown-psid +1", output)


@pytest.mark.parametrize(
    ("filters", "shown"),
    [
        (["--psid", OTHER_PSID.upper()], {OTHER_PSID}),
        (["--psid", "2001:db8:c::/48"], {PSID, OTHER_PSID}),
        (["--match", "GOLD"], {PSID}),
        (["--policy", "silver"], {FAR_PSID}),
        (["--nonzero"], {PSID, FAR_PSID}),
        (["psids", "--nonzero"], {PSID}),
    ],
)
def test_show_filters_tables_and_json_alike(busy, filters, shown):
    for style in ([], ["--json"]):
        output = psid("show", *filters, *style, *local(busy)).stdout
        assert {each for each in (PSID, OTHER_PSID, FAR_PSID) if each in output} == shown


def test_show_and_top_fit_80_columns_and_the_busiest_comes_first(busy):
    with traffic(busy, srv6([DT46], OTHER_PSID)):
        piped = psid("top", "--count=2", "--interval=0.3", *local(busy)).stdout
        drawn = in_terminal("top", "--count=3", "--interval=0.3", *local(busy))
    assert "\x1b" not in piped
    for text in (piped, "\n".join(drawn)):
        assert re.search(rf"─\n{OTHER_PSID} +in +[1-9]\d+ +[\d.]+k +[▁-█]+", text)
    for lines in (drawn, in_terminal("show", *local(busy))):
        assert max(map(len, lines)) <= 80
        assert any(PSID in line for line in lines)


@pytest.fixture
def provider(router):
    routes = ("198.51.100.0/24", "gold"), ("2001:db8:aaaa:bbbb:cccc::/80", "pathless")
    router.configure(
        interface=[{"name": "to-west", "tenant": "red"}, {"name": "to-east"}],
        policy=[policy("gold", [], [FAR], FAR_PSID), {"name": "pathless"}],
        tenant=[tenant("red", 1000, *routes), tenant("blue", 20)],
    )
    return router


def test_show_tenants_has_each_route_and_whether_its_policy_is_up(provider):
    lines = in_terminal("show", "tenants", "interfaces", *local(provider))
    assert max(map(len, lines)) <= 80
    for row in (
        r"blue +20 +- +- +- +-",
        r"red +1000 +to-west .*",
        r".* 198.51.100.0/24 +gold +up",
        r".* 2001:db8:aaaa:bbbb:cccc::/80 +pathless +down",
        r"to-west +xdp-native +direct +red +-",
    ):
        assert any(re.fullmatch(row, line) for line in lines), (row, lines)


def test_show_has_a_route_s_service_sid_and_the_node_s_own_sids(provider):
    route = {"prefix": "198.51.100.0/24", "service_sid": "2001:db8:e:10::"}
    provider.edit(tenant={"name": "red", "route": route, "learn_routes": True})
    output = psid("show", "tenants", "sids", *local(provider)).stdout
    assert re.search(r"198.51.100.0/24 +2001:db8:e:10:: +gold +up", output), output
    assert re.search(r"2001:db8:c:e004:: +end-dt4 +configured", output), output


def test_show_tenants_keeps_the_routes_of_the_selected_policy(provider):
    output = psid("show", "tenants", "--policy=gold", "--json", *local(provider)).stdout
    (top,) = json.loads(output).values()
    assert top["tenant"] == [tenant("red", 1000, ("198.51.100.0/24", "gold"))]


def test_show_has_a_learned_mtu_and_what_took_the_slow_path(provider):
    assert "MTU" not in psid("show", "policies", *local(provider)).stdout
    quoted = bytes(provider.forward(udp4(1400)))[:1200]
    provider.east.send(IPv6(src=FAR, dst=SOURCE) / ICMPv6PacketTooBig(mtu=1400) / quoted)
    eventually(lambda: "path-mtu" in str(provider.state("<policy/>")))
    provider.west.send(udp4(1400, flags="DF"))
    provider.west.receive(1)
    output = psid("show", *local(provider)).stdout
    assert re.search(rf"gold +main\* +list +{FAR_PSID} .* 1400\n", output)
    assert re.search(r"handed to the slow path: [1-9]", output)
    assert re.search(r"srv6 +too-big +1\n", output)


def test_show_names_the_bridge_that_serves_a_listed_port(own_router):
    own_router.node.ip("link add br0 up type bridge", "link set to-west master br0")
    eventually(lambda: own_router.interface("to-west").get("attachment") == "tc")
    output = psid("show", "interfaces", *local(own_router)).stdout
    assert re.search(r"to-west +tc +[\w-]+ +br0 +-", output)


def test_a_rate_is_not_taken_across_a_clearing():
    def state(packets, since):
        counters = {"packets": packets, "octets": packets * 100, "discontinuity-time": since}
        return {"srv6": {"psid": [{"id": PSID, "counters": counters}]}}

    meter = Meter()
    for now, reading in enumerate([state(0, "a"), state(500, "a"), state(3, "b"), state(253, "b")]):
        meter.update(reading, now)
    assert meter.table(None)[1] == [(PSID, "in", 250, "200.0k", "█▅", "")]


def test_top_tells_candidate_paths_apart_and_ends_at_q(router):
    paths = [path(name, segment_list([FAR], f"2001:db8:d:{name}::")) for name in "ab"]
    router.edit(policy={"name": "p", "candidate_path": paths})
    drawn = "\n".join(in_terminal("top", "--interval=0.1", *local(router), typed=b"q"))
    assert {"p/a/list", "p/b/list"} <= set(drawn.split())


def test_two_hosts_are_refused():
    result = psid("show", "--host=127.0.0.1:1", "--host=127.0.0.1:2")
    assert (result.returncode, "talks to one agent" in result.stderr) == (2, True)


def test_exec_needs_no_datastore_but_for_sysrepo(tmp_path):
    inside = "exec", f"--state-dir={tmp_path}", "--"
    assert psid(*inside, "ping", "-c1", "127.0.0.1").returncode == 0
    assert "holds no datastore" in psid(*inside, "sysrepocfg", "-X").stderr


@pytest.mark.parametrize("style", ["xml", "json", "yaml"])
def test_show_config_reads_back_and_holds_no_secret(router, style):
    router.edit(
        srv6={"psid": psids(PSID, description="no")},
        stamp={"profile": {"name": "010", "key": "a secret of 16 or more"}},
    )
    result = psid("show", "config", f"--format={style}", *local(router))
    assert ("a secret" in result.stdout, "left out: 1" in result.stderr) == (False, True)
    again = psid("apply", "-", "--replace", "--dry-run", *local(router), input=result.stdout)
    assert again.stdout == "- stamp/profile[name='010']/key (secret)\n"


def test_show_says_that_running_is_unsaved_until_save(router):
    allocation = "allocate", "--locator=main", "--description=<a> & b"
    assert psid(*allocation, *local(router)).stdout.strip() in router.stored()
    assert "differs from startup" in psid("show", *local(router)).stdout
    psid("save", *local(router))
    assert "differs from startup" not in psid("show", *local(router)).stdout
    assert "&lt;a&gt; &amp; b" in psid("show", "config", "--startup", *local(router)).stdout


def test_clear_and_switch_call_their_rpcs(router):
    assert router.counts(PSID)
    assert router.counts(OTHER_PSID)
    psid("clear", f"--psid={PSID}", *local(router))
    assert router.counted() == {OTHER_PSID: 1}
    router.edit(protection_group={"name": "g", "primary": PSID, "secondary": OTHER_PSID})
    for option, active in ((f"--force={OTHER_PSID}", OTHER_PSID), ("--lockout", PSID)):
        assert psid("switch", "g", option, *local(router)).returncode == 0
        assert router.state("<protection-group/>")["protection-group"][0]["active"] == active
    assert psid("switch", "other", "--clear", *local(router)).returncode == 1


def test_the_shell_completes_commands():
    asked = {"_PSID_COMPLETE": "bash_complete", "COMP_WORDS": "psid all", "COMP_CWORD": "1"}
    assert psid(env=os.environ | asked).stdout == "plain,allocate\n"

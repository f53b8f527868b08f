"""`psid decode` and the dissector, on captures that scapy and Wireshark's tools have written."""

import gzip
import json
import os
import subprocess
import tempfile
import tracemalloc
from contextlib import redirect_stdout
from pathlib import Path

import pytest
from click.testing import CliRunner
from scapy.contrib.mpls import MPLS
from scapy.layers.inet import IP, UDP
from scapy.layers.inet6 import IPv6, IPv6ExtHdrHopByHop
from scapy.layers.l2 import CookedLinux, CookedLinuxV2, Dot1AD, Dot1Q, Ether
from scapy.utils import wrpcap

from psid_agent import cli, shipped
from psid_agent.client.captures import report
from tests.rig import captures
from tests.rig.commands import psid
from tests.rig.packets import SRH

FIRST, LAST, GOLD = "2001:db8:b1:1::", "2001:db8:c:e000::", "2001:db8:c:f001::"
ETHERNET = Ether(src="02:00:00:00:00:01", dst="02:00:00:00:00:02")
INNER = IP(src="192.0.2.1", dst="198.51.100.1") / UDP(sport=9, dport=9) / bytes(72)
NOBODY = 65534
EXAMPLE = f"--config={shipped.EXAMPLES / 'srv6'}"


def srv6(entries=(LAST, FIRST, GOLD), to=FIRST, flags=1, inner=INNER, **fields):
    fields = {"segleft": 1, "lastentry": len(entries) - 1} | fields
    packet = bytearray(
        bytes(IPv6(src="2001:db8:a::1", dst=to) / SRH(addresses=list(entries), **fields) / inner)
    )
    packet[45] = flags
    return IPv6(bytes(packet))


def written(directory, frames, name="a.pcap", **options):
    wrpcap(str(directory / name), frames, **options)
    return directory / name


def decode(*arguments):
    result = CliRunner().invoke(
        cli.psid, ["decode", "--json", *map(str, arguments)], catch_exceptions=False
    )
    return result.exit_code, json.loads(result.stdout)


def counted(found):
    return {each["psid"]: (each["packets"], each["octets"]) for each in found["psids"]}


def test_every_link_type_is_read_from_one_pcapng_and_from_its_own_pcap(tmp_path):
    links = [
        ETHERNET,
        ETHERNET / Dot1AD() / Dot1Q(),
        CookedLinux(proto=0x86DD),
        CookedLinuxV2(proto=0x86DD),
    ]
    frames = [*(link / srv6() for link in links), srv6()]
    pcaps = [
        written(tmp_path, [f], f"{n}.pcap", endianness="<>"[n % 2], nano=n > 2)
        for n, f in enumerate(frames)
    ]
    merged = tmp_path / "all.pcapng"
    subprocess.run(["mergecap", "-w", merged, *pcaps], check=True)
    packed = tmp_path / "all.gz"
    packed.write_bytes(gzip.compress(2 * merged.read_bytes()))  # two sections
    for files, packets in ((pcaps, 5), ([merged], 5), ([packed], 10)):
        status, found = decode(*files)
        assert (status, counted(found)) == (0, {GOLD: (packets, 100 * packets)})
        assert found["psids"][0]["segment-lists"] == [[FIRST, LAST]]


def test_standard_input_gives_a_table_with_the_configuration_s_names(tmp_path):
    with written(tmp_path, [ETHERNET / srv6()] * 3).open("rb") as stream:
        result = psid("decode", "-", EXAMPLE, stdin=stream)
    assert result.returncode == 0
    assert [GOLD, "3", "300", FIRST, LAST, "gold/main/core"] in map(
        str.split, result.stdout.splitlines()
    )


def test_the_flag_s_bit_is_an_option_and_nested_paths_both_count(tmp_path):
    outer = srv6((LAST, FIRST, "2001:db8:c:f002::"), flags=4, inner=srv6(flags=4))
    options = IPv6(src="2001:db8:a::1", dst=FIRST) / IPv6ExtHdrHopByHop() / srv6(flags=4)[SRH]
    capture = written(tmp_path, [ETHERNET / outer, ETHERNET / options])
    assert counted(decode(capture)[1]) == {}
    assert counted(decode(capture, "--p-flag-bit=5")[1]) == {
        GOLD: (2, 200),
        "2001:db8:c:f002::": (1, 196),
    }


def test_a_label_counts_if_it_is_named_and_no_entropy_label(tmp_path):
    def stack(*labels):
        entries = (MPLS(label=label, s=label is labels[-1], ttl=9) for label in labels)
        return Ether(
            bytes(ETHERNET)[:12] + b"\x88\x47" + b"".join(map(bytes, (*entries, INNER))) + bytes(6)
        )

    capture = written(
        tmp_path, [stack(16004, 15001), stack(16004, 15001, 7, 99), stack(16004, 7, 15001)]
    )
    _, found = decode(capture, "--label=15001")
    assert (counted(found), found["psids"][0]["segment-lists"]) == ({15001: (2, 208)}, [["16004"]])


def test_each_breach_is_named_with_its_frame(tmp_path):
    cases = {
        "the destination is the PSID": srv6(to=GOLD),
        "Segments Left is above Last Entry": srv6(segleft=3),
        "twice": srv6((LAST, GOLD, GOLD)),
        "not the last entry": srv6((LAST, GOLD, "2001:db8:c:f009::")),
        "without the P-flag": srv6(flags=0),
        "beyond the header": srv6(lastentry=3),
    }
    lawful = [srv6(), srv6((LAST, GOLD)), srv6((GOLD,), segleft=0)]  # full, reduced, the PSID alone
    status, found = decode(
        written(tmp_path, [ETHERNET / p for p in (*lawful, *cases.values())]), EXAMPLE
    )
    assert (status, [each["frame"] for each in found["breaches"]]) == (1, [4, 5, 6, 7, 8, 9])
    assert all(
        words in each["message"] for words, each in zip(cases, found["breaches"], strict=True)
    )


@pytest.mark.parametrize("form", ["pcap", "pcapng", "gzip"])
def test_a_capture_cut_anywhere_gives_what_was_read_and_says_where_it_ends(tmp_path, form):
    capture = written(tmp_path, [ETHERNET / srv6()] * 3)
    if form == "pcapng":
        subprocess.run(["editcap", capture, capture := tmp_path / "a.pcapng"], check=True)
    whole = gzip.compress(capture.read_bytes(), 0) if form == "gzip" else capture.read_bytes()
    for length in [*range(0, len(whole) - 20, 13), len(whole) - 20]:
        capture.write_bytes(whole[:length])
        status, found = decode(capture)
        assert found["frames"] < 3
        assert status == (2 if found["errors"] else 0)
    assert (status, counted(found)) == (2, {GOLD: (2, 200)})
    assert "read up to frame 2" in found["errors"][0]


def test_memory_does_not_grow_with_the_file(tmp_path):
    capture = written(tmp_path, [ETHERNET / srv6(), ETHERNET / srv6(to=GOLD)])
    whole = capture.read_bytes()
    capture.write_bytes(whole + whole[24:] * 10_000)  # 4 MB, half of it breaches
    with Path(os.devnull).open("w") as nowhere, redirect_stdout(nowhere):
        tracemalloc.start()
        status = report.decode([str(capture)], 1, {}, as_json=True)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert (status, peak < 400_000) == (report.BREACHES, True), peak


def test_what_is_no_capture_is_named_and_the_rest_is_read(tmp_path):
    (text := tmp_path / "notes.txt").write_text("no capture")
    status, found = decode(text, tmp_path / "absent", written(tmp_path, [ETHERNET / srv6()]))
    assert (status, found["frames"]) == (2, 1)
    assert [each.partition(": ")[2] for each in found["errors"]] == [
        "this is neither pcap nor pcapng",
        "No such file or directory",
    ]


def test_the_public_captures_decode_and_hold_no_psid():
    count = len(captures.captured("*.pcap"))
    assert decode(*captures.DIRECTORY.glob("*.pcap")) == (
        0,
        {"breaches": [], "psids": [], "frames": count, "errors": []},
    )


def wireshark(frames, *options):
    """With the dissector. Wireshark runs no script for root, so this is an ordinary user's run."""
    with tempfile.TemporaryDirectory() as name:
        (home := Path(name)).chmod(0o755)
        script = home / "psid.lua"
        script.write_text(CliRunner().invoke(cli.psid, ["decode", "--dissector"]).stdout)
        capture = written(home, frames)
        for file in (script, capture):
            file.chmod(0o644)
        command = ["tshark", "-r", capture, f"-Xlua_script:{script}", "-Tfields", *options]
        environment = {"HOME": name, "PATH": os.environ["PATH"]}
        return subprocess.check_output(
            command, text=True, user=NOBODY, group=NOBODY, cwd=home, env=environment
        ).split()


def test_wireshark_shows_the_flag_and_the_psid_and_filters_on_them():
    labelled = MPLS(label=16004, s=0) / MPLS(label=15001, s=1) / INNER
    frames = [ETHERNET / each for each in (srv6(flags=0), srv6(), srv6(to=GOLD), labelled)]
    wanted = f"(psid.flag == 1 && psid.id == {GOLD} && !psid.routed) || psid.label == 15001"
    found = wireshark(frames, "-opsid.labels:15000-15999", "-Y", wanted, "-eframe.number")
    assert found == ["2", "4"]


def test_wireshark_takes_another_bit_and_has_no_error_on_odd_headers():
    whole = ETHERNET / srv6(flags=4)
    cut = [Ether(bytes(whole)[:length]) for length in (60, 62, 100)]
    frames = [whole, ETHERNET / srv6(flags=4, lastentry=9), *cut]
    assert wireshark(frames, "-opsid.bit:5", "-epsid.id", "-e_ws.lua.error") == [GOLD]

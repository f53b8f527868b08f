"""Reading bgpd's answers, however they arrive. tests/guest has the real one."""

import json
import re
import socket
import threading
from contextlib import closing, suppress

import pytest

from psid_agent.daemon.frr import ColorReader, color_of
from tests.rig.waiting import eventually


def route(communities, is_best=True):
    best = {"bestpath": {"overall": True}} if is_best else {}
    return {"paths": [{"extendedCommunity": {"string": communities}, **best}]}


@pytest.mark.parametrize(
    ("found", "color"),
    [
        (route("RT:65000:10 Color:00:100"), 100),
        (route("Color:00:200 Color:01:70000"), 70000),
        (route("Color:7"), 7),
        (route("RT:65000:10"), None),
        (route("Color:00:100", is_best=False), None),
        ({}, None),
    ],
)
def test_a_route_has_the_highest_color_of_its_best_path(found, color):
    assert color_of(found) == color


class Bgpd:
    """Answers seven bytes at a time, and gives each change of an IPv4 route the next version."""

    def __init__(self, directory):
        self.changes, self.garbage, self.asked, self.colors = [], None, [], {}
        self._server = socket.create_server(str(directory / "bgpd.vty"), family=socket.AF_UNIX)
        threading.Thread(target=self._serve, daemon=True).start()

    def recolor(self, table, colors):
        self.colors |= {(table, str(prefix)): color for prefix, color in colors.items()}

    def close(self):
        self._server.shutdown(socket.SHUT_RDWR)
        self._server.close()

    def _serve(self):
        with suppress(OSError):
            while connection := self._server.accept()[0]:
                with connection, suppress(OSError):
                    while command := connection.recv(200).decode():
                        answer = (self.garbage or self._answer(command)).encode() + bytes(4)
                        for at in range(0, len(answer), 7):
                            connection.sendall(answer[at : at + 7])

    def _answer(self, command):
        self.asked.append(command)
        changes = self.changes.copy() if "ipv4" in command else []
        routes = dict(changes[int(re.search(r"version (\d+)", command)[1]) - 1 :])
        return json.dumps(
            {"vrfId": 5, "tableVersion": len(changes), "routes": routes, "n": 1}, indent=1
        )


@pytest.fixture
def bgpd(tmp_path):
    with (
        closing(Bgpd(tmp_path)) as server,
        closing(ColorReader(tmp_path, server.recolor)) as reader,
    ):
        server.changes.append(("10.0.0.0/8", route("é} Color:00:100")))
        server.reader = reader
        reader.follow({10: "red"})
        eventually(lambda: server.colors == {(10, "10.0.0.0/8"): 100})
        yield server


def test_after_the_first_answer_only_changes_are_asked_for(bgpd):
    bgpd.changes.append(("10.0.0.0/8", route("RT:65000:10")))
    eventually(lambda: bgpd.colors == {(10, "10.0.0.0/8"): None})
    eventually(lambda: "show bgp vrf red ipv4 unicast version 3 json detail\0" in bgpd.asked)


@pytest.mark.parametrize(
    "garbage",
    [
        "% Unknown command",
        '{"routes": {"10.0.0.0/8": ',
        '{"routes": {"x/y": {}}}',
        '{"1.0.0.0/8": 1}',
    ],
)
def test_a_bad_answer_is_reported_and_the_colors_stay_until_a_good_one(bgpd, garbage):
    bgpd.garbage = garbage
    assert "bgpd.vty" in eventually(lambda: bgpd.reader.error)
    assert bgpd.colors == {(10, "10.0.0.0/8"): 100}
    bgpd.changes, bgpd.garbage = [("10.0.0.0/8", route("Color:00:200"))], None
    eventually(lambda: bgpd.colors == {(10, "10.0.0.0/8"): 200} and not bgpd.reader.error)

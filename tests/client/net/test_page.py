"""The blame for a fault, and the page as Chromium shows it."""

import math
from itertools import combinations

import pytest

from psid_agent import shipped
from psid_agent.client.net import derivation, description, page, status
from psid_agent.client.net.lock import Lock
from psid_agent.model import documents
from tests.rig.networks import browse, generated

EXAMPLE = (shipped.EXAMPLES / "net/network.yaml").read_text()


def assessed(tmp_path, text, cut):
    """The status when the probes of every candidate path over the link `cut` are lost."""
    (file := tmp_path / "net.yaml").write_text(text)
    network = description.read(file)
    states = derivation.derive(network, Lock(file))
    for node, top in states.items():
        sessions = {each["name"]: each for each in top.get("stamp", {}).get("session", [])}
        for policy, path, _ in documents.segment_lists(top):
            hops = network.paths[policy["name"]].hops(path["name"], node)
            is_up = cut not in status.links(hops)
            probed = {"name": path["name"], "segment-list": [{"status": "up" if is_up else "down"}]}
            sessions[policy["name"]].setdefault("candidate-path", []).append(probed)
            if is_up:
                policy.setdefault("active-candidate-path", path["name"])
    return network, status.assess(network, states, {})


def drawn(tmp_path, network, found):
    (file := tmp_path / "net.html").write_text(page.html(network, found))
    return browse(file)


def test_probes_alone_leave_every_link_of_a_dead_path_suspect_and_names_stay_text(tmp_path):
    name = "<img src=x onerror='document.title=1'>&amp;"
    text = EXAMPLE.replace("  gold:", f'  "{name}":').replace("north", '"</a><script>"')
    text = text.replace("  n1: ", '  "<b>": ').replace("[n1]", '["<b>"]')
    network, found = assessed(tmp_path, text, {"<b>", "pe2"})
    shown = drawn(tmp_path, network, found)
    assert shown.xpath("//line[@class='suspect']/title/text()") == ["<b> - pe1", "<b> - pe2"]
    assert shown.xpath("//tr[@class='down']/td[1]/text()") == [name, name]
    assert set(shown.xpath("//svg//text/text()")) == set(network.nodes)
    assert not shown.xpath("//img | //script | //*[@src] | //link")


def test_of_fifty_nodes_none_hides_another_and_other_paths_single_out_the_cut(tmp_path):
    network, found = assessed(tmp_path, generated(50, 60), {"p1", "pe1"})
    shown = drawn(tmp_path, network, found)
    assert shown.xpath("//line[@class='failing']/title/text()") == ["p1 - pe1"]
    centres = [(float(c.get("cx")), float(c.get("cy"))) for c in shown.iter("circle")]
    assert (len(centres), len(shown.xpath("//tr[td]"))) == (50, 240)
    assert min(math.dist(*pair) for pair in combinations(centres, 2)) > 24


@pytest.mark.parametrize("count", [0, 1, 2, 5, 500])
def test_nodes_with_no_path_are_drawn(tmp_path, count):
    text = "nodes:\n" + "".join(f"  n{n}: {{}}\n" for n in range(count))
    assert page.html(*assessed(tmp_path, text, None)).count("<circle") == count

"""Debian's Prometheus scrapes real agents, with the rules and the dashboard that are shipped."""

import json
import re
import socket
import subprocess
from contextlib import contextmanager
from urllib.error import HTTPError
from urllib.parse import urlencode
from urllib.request import ProxyHandler, build_opener

import pytest
from prometheus_client.parser import text_string_to_metric_families

from psid_agent import shipped
from psid_agent.client.net import description, rendering, xml_text
from psid_agent.client.net.lock import Lock
from psid_agent.lab import traffic
from psid_agent.lab.demo import network_file
from psid_agent.lab.network import Lab
from tests.rig.documents import document, psids
from tests.rig.waiting import eventually

SHIPPED = shipped.YANG.parent / "deploy/monitoring"
NASTY = 'a "b"} 1\nfake{c="\\'


def get(address, path, **query):
    opener = build_opener(ProxyHandler({}))
    with opener.open(f"http://{address}{path}?{urlencode(query)}", timeout=30) as reply:
        return reply.read().decode()


@pytest.fixture(scope="module")
def net(tmp_path_factory):
    file = tmp_path_factory.mktemp("metrics") / "network.yaml"
    file.write_text(network_file.EXAMPLE.read_text().replace("protect: false", "protect: true"))
    with Lab() as lab:
        agents = network_file.build(lab, "--metrics=127.0.0.1:0")
        for name, members in rendering.render(description.read(file), Lock(file)).items():
            agents[name].edit(xml_text.whole(members))
        eventually(lambda: traffic.udp(lab["red1"], lab["red2"], network_file.SERVER, 20) == 20)
        yield lab, agents
        for agent in agents.values():
            assert (agent.stop(), "Traceback" in agent.log.read_text()) == (0, False)


@contextmanager
def prometheus(directory, targets):
    config = {
        "global": {"scrape_interval": "1s", "evaluation_interval": "1s"},
        "rule_files": [str(SHIPPED / "alerts.yml")],
        "scrape_configs": [{"job_name": "psid", "static_configs": [{"targets": targets}]}],
    }
    (directory / "config.yml").write_text(json.dumps(config))
    options = (
        "--config.file=config.yml",
        "--storage.tsdb.path=data",
        "--web.listen-address=127.0.0.1:0",
    )
    log = directory / "log"
    with (
        log.open("w") as output,
        subprocess.Popen(["prometheus", *options], cwd=directory, stderr=output) as server,
    ):
        try:
            ready = r'(?s)Listening on" address=(\S+).*ready to receive'
            address = eventually(lambda: re.search(ready, log.read_text()), 60)[1]
            yield lambda query: json.loads(get(address, "/api/v1/query", query=query))["data"][
                "result"
            ]
        finally:
            server.kill()


def test_a_scrape_has_the_agent_s_counters_with_their_names_and_no_secret(net):
    agent = net[1]["pe2"]
    profile = {"name": "keyed", "key": "a secret of 16 or more"}
    table = psids("2001:db8:c:77::", description=NASTY)
    agent.edit(document(srv6={"psid": table}, stamp={"profile": profile}))
    text = get(agent.address("metrics"), "/metrics")
    subprocess.run(["promtool", "check", "metrics"], input=text, text=True, check=True)
    (family,) = (f for f in text_string_to_metric_families(text) if f.name == "psid_packets")
    scraped = {(s.labels["psid"], s.labels["description"]): s.value for s in family.samples}
    entries = agent.state("<srv6><psid/></srv6>")["srv6"]["psid"]
    assert scraped == {(e["id"], e["description"]): int(e["counters"]["packets"]) for e in entries}
    assert (sum(scraped.values()) >= 20, "a secret" in text) == (True, False)


def test_the_reference_lists_exactly_the_metrics_that_a_protected_path_s_end_has(net):
    page = (SHIPPED.parents[1] / "docs/metrics.md").read_text()
    listed = re.findall(r"(?m)^\| `(psid_\w+)`", page.partition("## Two-way STAMP")[0])
    address = net[1]["pe2"].address("metrics")
    eventually(lambda: "psid_stamp_delay_seconds{" in get(address, "/metrics"))
    assert set(re.findall(r"(?m)^psid_\w+", get(address, "/metrics"))) == set(listed)


def test_a_bad_or_silent_client_does_not_stop_the_next(net):
    address = net[1]["n1"].address("metrics")
    with pytest.raises(HTTPError, match="404"):
        get(address, "/other")
    with socket.create_connection(address), socket.create_connection(address) as bad:
        bad.sendall(b"\xff" * 20_000)
        assert 'learned="true"' in get(address, "/metrics")


def test_every_query_of_the_dashboard_has_data_and_a_cut_fires_its_alert(net, tmp_path):
    lab, agents = net
    subprocess.run(["promtool", "check", "rules", SHIPPED / "alerts.yml"], check=True)
    panels = json.loads((SHIPPED / "dashboard.json").read_text())["panels"]
    queries = [target["expr"] for panel in panels for target in panel["targets"]]
    queries += set(re.findall(r"psid_\w+", (SHIPPED / "alerts.yml").read_text()))
    with prometheus(tmp_path, [each.listeners["metrics"] for each in agents.values()]) as ask:
        for query in queries:
            filled = query.replace("$instance", ".*").replace("$__rate_interval", "1m")
            eventually(lambda filled=filled: ask(filled), 40)

        def firing():
            alerts = (each["metric"] for each in ask('ALERTS{alertstate="firing"}'))
            return [(each["alertname"], each.get("candidate_path")) for each in alerts]

        eventually(lambda: firing() == [])
        lab["n1"].ip("link set to-pe2 down")
        eventually(lambda: firing() == [("PsidPathDown", "north")] * 2, 30)

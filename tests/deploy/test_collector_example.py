"""The agent serves what examples/gnmic.yaml subscribes to."""

import yaml
from pygnmi.create_gnmi_path import gnmi_path_generator
from pygnmi.spec.v080 import gnmi_pb2

from psid_agent import shipped
from psid_agent.lab import collector
from tests.rig import bystanders
from tests.rig.documents import psids
from tests.rig.router import Router


def test_every_path_of_the_gnmic_example_streams_counters(lab):
    config = yaml.safe_load((shipped.EXAMPLES / "gnmic.yaml").read_text())
    router = Router(lab, collector.LISTEN).start()
    router.configure(policy=bystanders.POLICIES, mpls={"psid": psids(15001)})
    asked = [(path, each) for each in config["subscriptions"].values() for path in each["paths"]]
    assert asked

    with collector.stub(router.agent) as client:
        for path, settings in asked:
            subscription = {
                "path": gnmi_path_generator(path),
                "mode": settings["stream-mode"].upper(),
                "sample_interval": int(settings["sample-interval"].removesuffix("s")) * 10**9,
            }
            listed = {"subscription": [subscription], "encoding": config["encoding"].upper()}
            stream = client.Subscribe(iter([gnmi_pb2.SubscribeRequest(subscribe=listed)]), 60)
            values = {update.val.WhichOneof("value") for update in next(stream).update.update}
            stream.cancel()
            assert "uint_val" in values, path
    assert router.stop() == 0

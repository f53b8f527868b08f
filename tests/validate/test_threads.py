"""A controller's threads, and those of `psid net`, use the model at the same time."""

import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

from psid_agent.model import outline
from psid_agent.validate import values

FIRST_USE = """
from concurrent.futures import ThreadPoolExecutor
from psid_agent.model import outline

with ThreadPoolExecutor(8) as pool:
    tops = set(pool.map(lambda _: outline.top(), range(8)))
assert tops == {outline.top()}
assert outline.top() in outline.statements()
"""


def test_threads_that_come_first_together_share_one_model():
    subprocess.run([sys.executable, "-c", FIRST_USE], check=True)


def test_each_thread_gets_the_verdict_on_its_own_value():
    name = outline.top().children["dataplane"].children["interface"].children["name"]

    def fits(text):
        try:
            return bool(values.parser(name)(text))
        except ValueError:
            return False

    texts = [f"eth{'/' * (number % 2)}{number}" for number in range(20_000)]
    with ThreadPoolExecutor(8) as pool:
        assert list(pool.map(fits, texts)) == ["/" not in text for text in texts]

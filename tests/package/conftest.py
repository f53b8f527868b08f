"""These need what `make test-packages` builds, and take many minutes under emulation."""

from contextlib import closing

import pytest

from tests.rig.debian_router import DebianRouter


@pytest.fixture(scope="module")
def debian(tmp_path_factory):
    with closing(DebianRouter(tmp_path_factory.mktemp("debian"))) as router:
        router.boot()
        yield router

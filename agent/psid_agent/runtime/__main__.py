"""The Makefile's way in: `python3 -m psid_agent.runtime agent|dev COMMAND...`."""

import sys

from psid_agent.errors import PsidError
from psid_agent.runtime import build, host, recipe

try:
    host.require_root()
    host.require_kernel()
    build.provide(recipe.RECIPES[sys.argv[1]]).execute(sys.argv[2:])
except PsidError as error:
    sys.exit(f"psid: {error}")
except KeyboardInterrupt:
    sys.exit(130)

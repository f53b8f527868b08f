"""A plain sysrepo client. For each file named on standard input, it prints the commit's seconds."""

import sys
from pathlib import Path

from benchmarks.report import timed
from psid_agent.datastore import trees
from psid_agent.datastore.connection import Connection
from psid_agent.datastore.session import Datastore
from psid_agent.datastore.trees import Format

connection = Connection()
with connection.session() as session:
    for line in sys.stdin:
        if line == "read\n":
            print(timed(lambda: session.get(Datastore.RUNNING, "/path-segment:*")), flush=True)
            continue
        edit = Path(line.strip()).read_bytes()

        def commit(edit: bytes = edit) -> None:
            with session.staged(Datastore.RUNNING, edit, Format.XML, "merge", trees.CONFIG):
                session.apply()

        print(timed(commit), flush=True)
connection.close()

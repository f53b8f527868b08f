"""`psid run --config`: the configuration of an agent that has none stored."""

import json
import logging
from pathlib import Path

from psid_agent.datastore.session import Datastore, Session
from psid_agent.datastore.trees import Format
from psid_agent.model import MODULE, ROOT

log = logging.getLogger(__name__)


def store(session: Session, file: Path, max_psids: int) -> None:
    datastores = Datastore.STARTUP, Datastore.RUNNING
    if any(json.loads(session.get(d, f"/{ROOT}", Format.JSON)).get(ROOT) for d in datastores):
        log.info("a configuration is stored already, so %s is not used", file)
        return
    # Only when needed, since it may bring a libyang of its own.
    from psid_agent.validate import checking

    checked = checking.check(checking.read(str(file)), max_psids=max_psids).require_valid()
    for problem in checked.problems:
        log.warning("%s", problem)
    document = checked.xml().encode()
    for datastore in datastores:
        session.replace(datastore, document, Format.XML, MODULE)

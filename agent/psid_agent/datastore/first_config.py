"""`psid run --config`: the configuration of an agent that has none stored."""

import json
import logging
from pathlib import Path

from psid_agent.datastore.session import Datastore, Session
from psid_agent.datastore.trees import Format
from psid_agent.errors import PsidError
from psid_agent.model import MODULE, ROOT, reader, rules

log = logging.getLogger(__name__)


def store(session: Session, file: Path, max_psids: int) -> None:
    datastores = Datastore.STARTUP, Datastore.RUNNING
    if any(json.loads(session.get(d, f"/{ROOT}", Format.JSON)).get(ROOT) for d in datastores):
        log.info("a configuration is stored already, so %s is not used", file)
        return
    try:
        document = file.read_bytes()
        rules.enforce(reader.read(session.validate_document(document)), max_psids=max_psids)
    except (OSError, PsidError) as error:
        raise PsidError(f"{file}: {error}") from None
    for datastore in datastores:
        session.replace(datastore, document, Format.XML, MODULE)

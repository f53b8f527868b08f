"""What `psid decode` prints. Breaches go out as they are found, so that they take no memory."""

import json
import sys
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path

from psid_agent.client import terminal
from psid_agent.client.captures import files
from psid_agent.client.captures.packets import Census, Value
from psid_agent.errors import PsidError, printable
from psid_agent.model.addresses import Address
from psid_agent.model.config import Config
from psid_agent.model.reader import Json

CLEAN, BREACHES, UNREADABLE = 0, 1, 2


def names_in(configs: Iterable[Config]) -> dict[Value, str]:
    """Every PSID of these nodes, with its segment lists' names or else its description."""
    described: dict[Value, str] = {}
    lists: dict[Value, list[str]] = defaultdict(list)
    for config in configs:
        for table in (config.srv6.psid, config.mpls.psid):
            for psid, entry in table.items():
                described[psid] = entry.description or described.get(psid, "")
        for policy in config.policy.values():
            for path, each in policy.segment_lists():
                for sent in filter(None, (each.psid, each.alternate_psid)):
                    lists[sent].append(f"{policy.name}/{path.name}/{each.name}")
    return described | {psid: ", ".join(names) for psid, names in lists.items()}


def decode(captures: Sequence[str], p_flag: int, names: Mapping[Value, str], as_json: bool) -> int:
    """Returns the exit status."""
    breaches, errors, name = 0, [], ""

    def on_breach(number: int, message: str) -> None:
        nonlocal breaches
        if as_json:
            entry = json.dumps({"file": name, "frame": number, "message": message})
            print(f"{',' * bool(breaches)}\n{entry}", end="")
        else:
            print(printable(f"{name}: frame {number}: {message}"))
        breaches += 1

    census = Census(p_flag, names, on_breach)
    print('{"breaches": [' * as_json, end="")
    with suppress(KeyboardInterrupt):  # which is how a live capture ends
        for capture in captures:
            name = "standard input" if capture == "-" else capture
            if error := _read(capture, census):
                errors.append(f"{name}: {error}")
    errors += (f"{n:,} frames {cause}" for cause, n in census.skipped.items())

    psids = _psids(census, names)
    if as_json:
        rest = json.dumps({"psids": psids, "frames": census.frames, "errors": errors})
        print(f"], {rest[1:]}")
    else:
        _show(psids, is_apart=bool(breaches))
        print(
            f"Frames: {census.frames:,}. PSIDs: {len(psids):,}. Breaches: {breaches:,}.", flush=True
        )
    for error in errors:
        print(f"psid: {printable(error)}", file=sys.stderr)
    return UNREADABLE if errors else BREACHES if breaches else CLEAN


def _read(capture: str, census: Census) -> str | None:
    """Why not all of it was read, if so."""
    try:
        with open(0, "rb", closefd=False) if capture == "-" else Path(capture).open("rb") as stream:
            census.take(files.frames(stream))
    except files.CutOff as error:
        return f"read up to frame {census.number:,}; {error}"
    except BrokenPipeError:
        raise
    except OSError as error:
        return error.strerror or str(error)
    except PsidError as error:
        return str(error)
    return None


def _psids(census: Census, names: Mapping[Value, str]) -> list[Json]:
    return [
        {
            "psid": psid if isinstance(psid, int) else str(Address(psid)),
            "name": names.get(psid) or None,
            "packets": path.packets,
            "octets": path.octets,
            "segment-lists": path.segment_lists(),
        }
        for psid, path in sorted(census.paths.items(), key=lambda each: -each[1].packets)
    ]


def _show(psids: Sequence[Json], is_apart: bool) -> None:
    named = ["Name"] * any(each["name"] for each in psids)
    rows = [
        (
            *(str(each["psid"]), each["packets"], each["octets"]),
            " | ".join(" ".join(segments) or "-" for segments in each["segment-lists"]),
            *(each["name"] for _ in named),
        )
        for each in psids
    ]
    if rows:
        print("\n" * is_apart, end="")
        terminal.show(("PSID", "Packets", "Octets", "Segments", *named), rows)

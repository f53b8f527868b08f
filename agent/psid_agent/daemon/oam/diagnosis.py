"""Works out, from the answers to echo requests, where a segment list fails and why."""

import statistics
from collections import Counter
from typing import NamedTuple

from psid_agent.daemon.oam.echo import ONWARD, Answer, Echo, Request
from psid_agent.daemon.state import present
from psid_agent.model.reader import Json

_MOST_HOPS = 40
_SILENT_HOPS = 4  # in a row, after which a trace gives up
_LOOP_VISITS = 3
_SMALLEST, _LARGEST = 200, 15_000  # the range of the leaf `size`
_SIZES_AT_ONCE = 24

Hops = list[Answer | None]


class Options(NamedTuple):
    each: int  # requests in each flow
    flows: int
    size: int | None
    finds_mtu: bool
    traces: bool


def examine(echo: Echo, options: Options) -> Json:
    """The members of a `segment-list` of the RPCs' output."""
    flows = [Request(flow, options.size) for flow in range(1, options.flows + 1)]
    answers = list(zip(flows * options.each, echo.exchange(flows * options.each), strict=True))
    arrivals = [(flow, each) for flow, each in answers if each and each.has_arrived]
    alive = dict(arrivals)
    dead = [flow for flow in flows if flow not in alive]
    if dead and alive:  # a leg loses every request of a flow, and chance does not
        again = zip(dead * 3, echo.exchange(dead * 3), strict=True)
        alive |= {flow: each for flow, each in again if each and each.has_arrived}
        dead = [flow for flow in flows if flow not in alive]

    hops = _trace(echo, (dead or flows)[0]) if dead or options.traces else []
    if dead:
        errors = (
            each for flow, each in answers if flow == dead[0] and each and each.result != ONWARD
        )
        verdict = next(errors, None) or _where_it_ends(echo, dead[0], hops)
        if alive:
            words = f"{verdict.words}, in {len(dead)} of {len(flows)} flows"
            verdict = verdict._replace(result="bad-leg", words=words)
    else:
        verdict = max(alive.values(), key=lambda each: each.result != "ok")
    if verdict.result == "ok" and echo.tries_alternate:
        others = echo.exchange([flows[0]._replace(is_alternate=True)] * options.each)
        verdict = next((a for a in others if a and a.result == "unknown-psid"), verdict)
    if verdict.result == "ok" and len(arrivals) < len(answers):
        words = f"answered {len(arrivals)} of {len(answers)} requests"
        verdict = verdict._replace(result="lossy", words=words)

    delays = [each.delay for _, each in arrivals]
    return present(
        {
            "result": verdict.result,
            "node": str(verdict.node),
            "message": f"{verdict.node} {verdict.words or 'answers'}",
            "psid-known": verdict.psid_known,
            "sent": len(answers),
            "received": len(arrivals),
            "round-trip": statistics.median_low(delays) if delays else None,
            **(_mtu(echo, next(iter(alive))) if options.finds_mtu and alive else {}),
            "hop": [_hop(number, each) for number, each in enumerate(hops, 1)],
        }
    )


def _trace(echo: Echo, request: Request) -> Hops:
    """Up to the first answer that is final, or to one silent hop after the last that is not."""
    hops: Hops = []
    while len(hops) < _MOST_HOPS and not _is_loop(hops):
        ahead = [request._replace(hops=len(hops) + 1 + n) for n in range(_SILENT_HOPS)]
        found = echo.exchange(ahead[:1])
        if not found[0]:
            found = echo.exchange(ahead)
        if not (answer := next(filter(None, found), None)):
            return [*hops, None]
        last = hops[-1] if hops else None
        if (
            last
            and (last.node, last.segment) == (answer.node, answer.segment)
            and answer.result != ONWARD
        ):
            return [*hops[:-1], answer]  # it looked at the hop limit first
        hops += found[: found.index(answer) + 1]
        if answer.result != ONWARD:
            break
    return hops


def _is_loop(hops: Hops) -> bool:
    visits = Counter((each.node, each.segment) for each in hops if each)
    return max(visits.values(), default=0) >= _LOOP_VISITS


def _where_it_ends(echo: Echo, request: Request, hops: Hops) -> Answer:
    last = next(filter(None, reversed(hops)), Answer(echo.source, ONWARD))
    if last.result != ONWARD:
        return last
    if hops[-1]:
        return last._replace(result="loop", words=f"is in a loop on the way to {last.segment}")
    if request.size and any(
        a and a.has_arrived for a in echo.exchange([Request(request.flow)] * 2)
    ):
        words = f"is the last node that packets of {request.size} octets reach; small ones arrive"
        return last._replace(result="too-big", words=words)
    return last._replace(result="no-answer", words="is the last node that answers")


def _mtu(echo: Echo, request: Request) -> Json:
    """Tries many sizes at once, since each that vanishes costs a whole timeout."""
    fits, fails = _SMALLEST - 1, _LARGEST + 1
    while fails - fits > 1:
        step = -(-(fails - fits) // _SIZES_AT_ONCE)
        sizes = list(range(fits + step, fails, step))
        sizes *= 2 if step == 1 else 1  # so that one lost packet does not decide
        answers = echo.exchange([request._replace(size=size) for size in sizes])
        arrived = (size for size, a in zip(sizes, answers, strict=True) if a and a.has_arrived)
        fits = max(arrived, default=fits)
        fails = min((size for size in sizes if size > fits), default=fails)
    if fits in (_SMALLEST - 1, _LARGEST):
        return {"mtu": fits if fits == _LARGEST else None}
    last = next(filter(None, reversed(_trace(echo, request._replace(size=fails)))), None)
    return {"mtu": fits, "mtu-node": str(last.node if last else echo.source)}


def _hop(number: int, answer: Answer | None) -> Json:
    if answer is None:
        return {"number": number}
    segment = answer.segment if isinstance(answer.segment, int) else str(answer.segment)
    return {
        "number": number,
        "node": str(answer.node),
        "segment": segment,
        "round-trip": answer.delay,
    }

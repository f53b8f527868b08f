"""A network's status as one HTML page, with no script and nothing to fetch."""

import math
from collections.abc import Iterator, Mapping
from datetime import UTC, datetime
from html import escape
from itertools import combinations

import networkx
import numpy

from psid_agent.client.net.description import Network
from psid_agent.client.net.status import HEADINGS, Leg, Link, Status, links

_Point = tuple[float, float]

_SPACING = 150  # pixels between neighbours
_CLEARANCE = 70  # the least between any two nodes
_MARGIN = 70
_MOST_SPRINGS = 499  # for more nodes, networkx needs SciPy
_STYLE = """
body { font: 15px system-ui, sans-serif; color: #1c2430; background: #fff; margin: 24px auto;
  max-width: 1100px; padding: 0 16px }
h1 { font-size: 22px; margin: 0 } p { margin: 6px 0 } .quiet { color: #5b6675 }
svg { display: block; margin: auto; max-width: 100%; height: auto }
line { stroke: #9aa5b4; stroke-width: 2; stroke-linecap: round }
line.active { stroke: #1a7f45; stroke-width: 4 }
line.suspect { stroke: #b86e00; stroke-width: 4; stroke-dasharray: 2 8 }
line.failing { stroke: #c62828; stroke-width: 5; stroke-dasharray: 10 9 }
line.trace { stroke: #1f6feb; stroke-width: 14; opacity: 0 }
g.way:target line.trace { opacity: .35 }
circle { fill: #fff; stroke: #1c2430; stroke-width: 2 } .end circle { fill: #1c2430 }
.silent circle { stroke: #c62828; stroke-dasharray: 4 3; fill: #fff }
text { text-anchor: middle; paint-order: stroke; stroke: #fff; stroke-width: 5px; fill: #1c2430 }
text.cross { fill: #c62828; font-size: 34px; font-weight: bold }
table { border-collapse: collapse; width: 100%; margin-top: 12px; font-variant-numeric: tabular-nums }
th, td { text-align: left; padding: 5px 10px; border-bottom: 1px solid #dde2e9 }
:is(th, td):nth-child(n+5) { text-align: right } a { color: inherit }
tr.active td:nth-child(4), b.active { color: #1a7f45 } b.suspect { color: #b86e00 }
tr.down, p.remark, b.failing { color: #c62828; font-weight: 600 }
"""
_LEGEND = (
    '<b class="active">Green</b> links are on an active path, and grey ones stand by. '
    '<b class="failing">Red dashes</b> fail, and <b class="suspect">amber dots</b> may. '
    "Click a name under Via to trace it."
)


def html(network: Network, status: Status) -> str:
    title = escape(network.file.name)
    numbers = {key: n for n, key in enumerate(dict.fromkeys((e.path, e.way) for e in status.legs))}
    troubled_first = sorted(status.legs, key=lambda leg: not leg.faults)
    return "\n".join(
        [
            '<!DOCTYPE html><html lang="en"><meta charset="utf-8">',
            '<meta name="viewport" content="width=device-width">',
            """<meta http-equiv="Content-Security-Policy" content="default-src 'none'; """
            """style-src 'unsafe-inline'">""",
            f"<title>{title}</title><style>{_STYLE}</style><h1>{title}</h1>",
            f'<p class="quiet">{datetime.now(UTC):%Y-%m-%d %H:%M:%S} UTC. {_LEGEND}</p>',
            *(f'<p class="remark">{escape(each)}</p>' for each in status.remarks()),
            *_drawing(network, status, numbers),
            f"<table><tr>{''.join(f'<th>{each}</th>' for each in HEADINGS)}</tr>",
            *(_row(leg, numbers[leg.path, leg.way]) for leg in troubled_first),
            "</table></html>\n",
        ]
    )


def _row(leg: Leg, number: int) -> str:
    cells = [f"{each:,}" if isinstance(each, int) else escape(each or "-") for each in leg.row]
    cells[1] = f'<a href="#way{number}" title="{escape(" - ".join(leg.hops))}">{cells[1]}</a>'
    return f'<tr class="{leg.state}">{"".join(f"<td>{each}</td>" for each in cells)}</tr>'


def _drawing(
    network: Network, status: Status, numbers: Mapping[tuple[str, str], int]
) -> Iterator[str]:
    kinds = {link: "standby" for leg in status.legs for link in links(leg.hops)}
    kinds |= {k: "active" for leg in status.legs if leg.state == "active" for k in links(leg.hops)}
    kinds |= dict.fromkeys(status.suspect, "suspect") | dict.fromkeys(status.failing, "failing")
    at = _layout(list(network.nodes), list(kinds))
    width, height = (max((p[axis] for p in at.values()), default=0) + _MARGIN for axis in (0, 1))
    font = 15 * max(1, width / 1100)  # a wide drawing is scaled down to the page

    def line(link: Link, kind: str) -> str:
        (x1, y1), (x2, y2) = (at[name] for name in sorted(link))
        tip = escape(" - ".join(sorted(link)))
        ends = f'x1="{x1}" y1="{y1}" x2="{x2}" y2="{y2}"'
        return f'<line class="{kind}" {ends}><title>{tip}</title></line>'

    size = f'width="{width}" height="{height}" viewBox="0 0 {width} {height}"'
    yield f'<svg {size} font-size="{font:.0f}" role="img" aria-label="The nodes and links">'
    for (name, way), number in numbers.items():
        path = network.paths[name]
        traced = (line(link, "trace") for link in links(path.hops(way, path.ends[0])))
        yield f'<g class="way" id="way{number}">{"".join(traced)}</g>'
    yield from (line(link, kind) for link, kind in kinds.items())
    for link in status.failing:
        x, y = (sum(at[name][axis] for name in link) / 2 for axis in (0, 1))
        yield f'<text class="cross" x="{x}" y="{y + 11}">&#215;</text>'
    ends = {end for path in network.paths.values() for end in path.ends}
    for name, (x, y) in at.items():
        kind = "node" + " end" * (name in ends) + " silent" * (name in status.unreachable)
        label = f'<text x="{x}" y="{y + 16 + font:.0f}">{escape(name)}</text>'
        yield f'<g class="{kind}"><circle cx="{x}" cy="{y}" r="12"/>{label}</g>'
    yield "</svg>"


def _layout(names: list[str], edges: list[Link]) -> dict[str, _Point]:
    if len(names) < 2:
        return dict.fromkeys(names, (_MARGIN, _MARGIN))
    graph = networkx.Graph()
    graph.add_nodes_from(names)
    graph.add_edges_from(map(sorted, edges))
    islands = [min(each) for each in networkx.connected_components(graph)]
    networkx.add_path(graph, islands)  # or they would drift far apart
    if len(names) > _MOST_SPRINGS:
        found = networkx.circular_layout(graph)
    else:
        start = networkx.spectral_layout(graph) if len(names) > 4 else None
        shaken = start and {
            n: p + 0.01 * numpy.sin([i, 2 * i]) for i, (n, p) in enumerate(start.items())
        }
        found = networkx.spring_layout(graph, pos=shaken, iterations=300, seed=1)
    points = numpy.array([found[name] for name in names])
    if len(names) > 4:  # the long side goes across
        across = numpy.linalg.svd(points - points.mean(axis=0))[2][0]
    else:
        across = points[-1] - points[0]
    across /= numpy.linalg.norm(across)
    points = points @ numpy.array([[across[0], -across[1]], [across[1], across[0]]])
    at = dict(zip(names, points, strict=True))
    usual = float(numpy.median([math.dist(at[one], at[other]) for one, other in graph.edges]))
    nearest = min(math.dist(*pair) for pair in combinations(points, 2))
    scale = max(_SPACING / usual, min(_CLEARANCE / max(nearest, 1e-6), 2 * _SPACING / usual))
    points = (points - points.min(axis=0)) * (1.4 * scale, 0.8 * scale) + _MARGIN
    return {name: (round(x), round(y)) for name, (x, y) in zip(names, points, strict=True)}

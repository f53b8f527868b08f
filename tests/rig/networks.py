"""Network files of any size, and pages as a browser sees them."""

import random
import subprocess

from lxml import html


def generated(nodes, paths):
    """A ring of transit nodes, with each provider edge on two of them, and every feature in use."""
    core, chance = max(nodes // 5, 3), random.Random(1)
    edges = range(nodes - core)
    names = [*(f"p{n}" for n in range(core)), *(f"pe{n}" for n in edges)]
    lines = ["nodes:"]
    lines += [
        f"  {e}: {{locator: '2001:db8:{n:x}::/48', core: [a, b]}}" for n, e in enumerate(names, 1)
    ]
    pairs = [chance.sample(edges, 2) for _ in range(paths)]
    lines.append("tenants:")
    for n, pair in enumerate(pairs):
        sites = (f"pe{end}: {{prefixes: [10.{end}.0.0/16]}}" for end in pair)
        lines.append(f"  t{n}: {{table: {1000 + n}, sites: {{{', '.join(sites)}}}}}")
    lines.append("paths:")
    for n, (a, b) in enumerate(pairs):
        via = (", ".join(dict.fromkeys(f"p{(end + k) % core}" for end in (a, b))) for k in (0, 1))
        lines.append(
            f"  path{n}: {{between: [pe{a}, pe{b}], carries: [t{n}], probe: 100ms, loss: 1s, "
            f"via: {{one: [{next(via)}], two: [{next(via)}]}}}}"
        )
    return "\n".join(lines) + "\n"


def compressed(text):
    """The example with next-csid, for which each end needs an address outside its locator."""
    for end in "12":
        text = text.replace(f"  pe{end}: {{address", f"  pe{end}: {{source: 'fd00::{end}', address")
    return f"compression: next-csid\n{text}"


def chromium(page, *options):
    command = [
        *("/usr/lib/chromium/chromium-headless-shell", "--no-sandbox", "--disable-gpu"),
        *(f"--user-data-dir={page.parent}/profile", "--host-resolver-rules=MAP * ~NOTFOUND"),
        *(*options, page.as_uri()),
    ]
    return subprocess.run(command, capture_output=True, text=True, check=True, timeout=90).stdout


def browse(page):
    """The document that Chromium makes of a page."""
    return html.fromstring(chromium(page, "--dump-dom"))

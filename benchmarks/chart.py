"""Draws the bar chart of docs/performance.md."""

from collections.abc import Mapping
from pathlib import Path
from xml.sax.saxutils import escape

_LABELS, _BARS, _FIGURES, _ROW = 270, 400, 60, 22  # pixels


def draw(path: Path, title: str, ours: Mapping[str, float], others: Mapping[str, float]) -> None:
    bars = sorted({**ours, **others}.items(), key=lambda bar: -bar[1])
    width, height = _LABELS + _BARS + _FIGURES, _ROW * (len(bars) + 2)
    lines = [
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{width}" height="{height}"'
        ' font-family="sans-serif" font-size="13">',
        '<rect width="100%" height="100%" fill="white"/>',
        f'<text x="{_LABELS}" y="{_ROW}" font-weight="bold">{escape(title)}</text>',
    ]
    for row, (name, value) in enumerate(bars, 2):
        y, length = _ROW * row, round(_BARS * value / bars[0][1])
        colour = "#1f6feb" if name in ours else "#8c959f"
        lines.append(
            f'<text x="{_LABELS - 8}" y="{y}" text-anchor="end">{escape(name)}</text>'
            f'<rect x="{_LABELS}" y="{y - 13}" width="{length}" height="16" fill="{colour}"/>'
            f'<text x="{_LABELS + length + 6}" y="{y}">{value:.2f}</text>'
        )
    path.write_text("\n".join([*lines, "</svg>\n"]))

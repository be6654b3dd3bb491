"""A measured figure with its target, and the table and the chart that show them all."""

from __future__ import annotations

from dataclasses import dataclass
from html import escape


@dataclass
class Figure:
    work: str
    """The medians, as text."""
    ours: str
    compared: str
    """The number that the target is about, and how it is shown."""
    value: float
    shown: str
    """None for a figure that has no target."""
    limit: float | None
    at_most: bool = True
    """Set for those that are a ratio to libcoap's figure: the chart's label, and the two numbers."""
    bar: tuple[str, float, float] | None = None

    @property
    def is_met(self) -> bool:
        if self.limit is None:
            return True
        return self.value <= self.limit if self.at_most else self.value >= self.limit


def table(figures: list[Figure]) -> str:
    lines = ["| Work | coapost | Compared with | Result | Target | Met |", "|---|---|---|---|---|---|"]
    for each in figures:
        cells = [each.work, each.ours, each.compared, each.shown.format(each.value), "none", ""]
        if each.limit is not None:
            target = f"{'at most' if each.at_most else 'at least'} {each.shown.format(each.limit)}"
            cells[4:] = [target, "yes" if each.is_met else "**no**"]
        lines.append(f"| {' | '.join(cells)} |")
    return "\n".join(lines) + "\n"


def chart(figures: list[Figure]) -> str:
    """A pair of bars for each comparison with libcoap, with a line at its target."""
    left, width, step = 80, 480, 84
    pairs = [(each.limit, each.bar) for each in figures if each.bar and each.limit]
    parts = [
        (
            f'<svg xmlns="http://www.w3.org/2000/svg" width="680" height="{step * len(pairs) + 12}" '
            'font-family="sans-serif" font-size="13" role="img" aria-label="coapost and libcoap">'
        ),
        '<rect width="100%" height="100%" fill="#fff"/>',
    ]
    for place, (limit, (title, ours, theirs)) in enumerate(pairs):
        top, scale = 22 + place * step, width / max(ours, theirs)
        parts.append(f'<text x="12" y="{top}" font-weight="bold">{escape(title)}</text>')
        for name, value, y, colour in [
            ("coapost", ours, top + 8, "#1565c0"),
            ("libcoap", theirs, top + 30, "#9e9e9e"),
        ]:
            parts.append(f'<text x="12" y="{y + 14}">{name}</text>')
            parts.append(
                f'<rect x="{left}" y="{y}" width="{value * scale:.0f}" height="18" fill="{colour}"/>'
            )
            parts.append(
                f'<text x="{left + width + 12}" y="{y + 14}">{value:,.{0 if value >= 100 else 1}f}</text>'
            )
        x = left + limit * theirs * scale
        parts.append(f'<path d="M{x:.0f} {top + 5}v46" stroke="#c62828" stroke-width="2"/>')
        parts.append(
            f'<text x="{x:.0f}" y="{top + 63}" fill="#c62828" font-size="11" text-anchor="middle">target</text>'
        )
    return "\n".join([*parts, "</svg>\n"])

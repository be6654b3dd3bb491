"""A measured figure with its target, and the table and the chart that show them all."""

from __future__ import annotations

from dataclasses import dataclass
from html import escape


@dataclass
class Comparison:
    """A pair of bars in the chart."""

    title: str
    coapost: float
    libcoap: float


@dataclass
class Figure:
    """One row of the table. Scenarios yield these, and run.py prints them."""

    # The first three cells, as text: what was measured, coapost's result, and what that is compared with.
    work: str
    ours: str
    compared: str
    # The number that the target is about.
    value: float
    # The format string for `value` and `limit`.
    number_format: str
    # The target, or None for a figure that has none.
    limit: float | None
    # Whether the target is an upper bound. Otherwise it is a lower bound.
    at_most: bool = True
    # Only a figure that is a ratio to libcoap's appears in the chart.
    bar: Comparison | None = None

    @property
    def is_met(self) -> bool:
        if self.limit is None:
            return True
        return self.value <= self.limit if self.at_most else self.value >= self.limit


def table(figures: list[Figure]) -> str:
    """Returns the figures as a Markdown table."""
    lines = ["| Work | coapost | Compared with | Result | Target | Met |", "|---|---|---|---|---|---|"]
    for figure in figures:
        cells = [
            figure.work,
            figure.ours,
            figure.compared,
            figure.number_format.format(figure.value),
            "none",
            "",
        ]
        if figure.limit is not None:
            target = (
                f"{'at most' if figure.at_most else 'at least'} {figure.number_format.format(figure.limit)}"
            )
            cells[4:] = [target, "yes" if figure.is_met else "**no**"]
        lines.append(f"| {' | '.join(cells)} |")
    return "\n".join(lines) + "\n"


def chart(figures: list[Figure]) -> str:
    """Returns an SVG with a pair of bars for each comparison with libcoap, and a line at its target."""
    left, width, step = 80, 480, 84
    pairs = [(figure.limit, figure.bar) for figure in figures if figure.bar and figure.limit]
    parts = [
        (
            f'<svg xmlns="http://www.w3.org/2000/svg" width="680" height="{step * len(pairs) + 12}" '
            'font-family="sans-serif" font-size="13" role="img" aria-label="coapost and libcoap">'
        ),
        '<rect width="100%" height="100%" fill="#fff"/>',
    ]
    for index, (limit, bar) in enumerate(pairs):
        top = 22 + index * step
        scale = width / max(bar.coapost, bar.libcoap)
        parts.append(f'<text x="12" y="{top}" font-weight="bold">{escape(bar.title)}</text>')
        for name, value, y, colour in [
            ("coapost", bar.coapost, top + 8, "#1565c0"),
            ("libcoap", bar.libcoap, top + 30, "#9e9e9e"),
        ]:
            parts.append(f'<text x="12" y="{y + 14}">{name}</text>')
            parts.append(
                f'<rect x="{left}" y="{y}" width="{value * scale:.0f}" height="18" fill="{colour}"/>'
            )
            parts.append(
                f'<text x="{left + width + 12}" y="{y + 14}">{value:,.{0 if value >= 100 else 1}f}</text>'
            )
        x = left + limit * bar.libcoap * scale
        parts.append(f'<path d="M{x:.0f} {top + 5}v46" stroke="#c62828" stroke-width="2"/>')
        parts.append(
            f'<text x="{x:.0f}" y="{top + 63}" fill="#c62828" font-size="11" text-anchor="middle">target</text>'
        )
    return "\n".join([*parts, "</svg>\n"])

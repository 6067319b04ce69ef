"""Drawing for an 80-column terminal. Words carry the meaning; colour only repeats it."""

from collections.abc import Sequence
from datetime import datetime, tzinfo

from rich.console import Console
from rich.text import Text

from agent.cli.common import printable
from agent.site.messages import STEP_S, Window

WIDTH = 80
BLOCKS = "▁▂▃▄▅▆▇█"
BAND = "░"
TO_ASCII = str.maketrans(BLOCKS + BAND, "_.-:=+*#'", "°")

Part = str | tuple[str, str]  # text, or text and style


class Screen:
    def __init__(self) -> None:
        self._console = Console(highlight=False)
        self._console.width = min(max(self._console.width, 40), WIDTH)

    def clear(self) -> None:
        self._console.clear()

    def heading(self, title: str) -> None:
        self.line()
        self.line((title, "bold"))

    def line(self, *parts: Part, indent: int = 0) -> None:
        """Long lines wrap, keeping their indent."""
        styled = [(part, "") if isinstance(part, str) else part for part in parts]
        text = Text.assemble(*((self._safe(words), style) for words, style in styled))
        for row in text.wrap(self._console, self._console.width - indent, overflow="fold"):
            row.rstrip()
            self._console.print(Text(" " * indent) + row, soft_wrap=True)

    def _safe(self, text: str) -> str:
        text = printable(text)
        if self._console.encoding.startswith("utf"):
            return text
        return text.translate(TO_ASCII).encode("ascii", "replace").decode()


def coarser(values: Sequence[float], steps: int) -> list[float]:
    return [sum(values[at : at + steps]) / steps for at in range(0, len(values), steps)]


def sparkline(values: Sequence[float]) -> str:
    low = min(0.0, *values)
    span = max(values) - low or 1.0
    return "".join(BLOCKS[round((value - low) / span * (len(BLOCKS) - 1))] for value in values)


def chart(mean: Sequence[float], upper: Sequence[float], height: int) -> list[tuple[float, str]]:
    """Rows from the top, each with the value at its upper edge: bars, under a shaded band."""
    low = min(0.0, *mean)
    row_size = (max(*mean, *upper) - low or 1.0) / height

    def cell(value: float, band: float, row: int) -> str:
        eighths = round(((value - low) / row_size - row) * len(BLOCKS))
        if eighths > 0 or row == 0:
            return BLOCKS[min(max(eighths, 1), len(BLOCKS)) - 1]
        return BAND if (band - low) / row_size - row >= 0.5 else " "

    return [
        (
            low + (row + 1) * row_size,
            "".join(cell(m, u, row) for m, u in zip(mean, upper, strict=True)),
        )
        for row in reversed(range(height))
    ]


def time_axis(start: datetime, zone: tzinfo, columns: int, steps: int) -> str:
    """Marks local midnight and noon."""
    axis, before = "", None
    for column in range(columns):
        local = datetime.fromtimestamp(start.timestamp() + (column + 0.5) * steps * STEP_S, zone)
        half_day = local.hour // 12
        if before is not None and half_day != before:
            axis = axis.ljust(column) + ("|12" if half_day else f"|{local:%a}")
        before = half_day
    return axis[:columns]


def window_parts(window: Window, zone: tzinfo) -> list[Part]:
    start, end = window.start.astimezone(zone), window.end.astimezone(zone)
    return [
        (f"{window.direction:9}", "cyan" if window.direction == "reduce" else "magenta"),
        f"{start:%a %H:%M} to {end:%a %H:%M}",
        f"  {window.power_kw:5.2f} kW {window.shift_kwh:5.1f} kWh",
    ]

"""A table of plain cells. Rich's own takes several 50 Hz cycles to lay out a full bus."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from rich.cells import cell_len
from rich.console import Console, ConsoleOptions
from rich.segment import Segment

Cell = tuple[Segment, ...]
GAP = 2


@dataclass(frozen=True)
class Grid:
    """`heading` and `body` are lines of cells. The columns from `right_from` on are set to the right."""

    heading: Sequence[Sequence[Cell]]
    body: Sequence[Sequence[Cell]]
    right_from: int
    caption: Segment

    def __rich_console__(self, _console: Console, options: ConsoleOptions) -> Iterator[Segment]:
        widths = [max(map(_width, column)) for column in zip(*self.heading, *self.body, strict=True)]
        whole = min(sum(widths) + GAP * (len(widths) - 1), options.max_width)
        for line in self.heading:
            yield from self._line(line, widths)
        yield Segment(("-" if options.ascii_only else "─") * whole + "\n")
        for line in self.body:
            yield from self._line(line, widths)
        yield Segment(self.caption.text.center(whole).rstrip(), self.caption.style)
        yield Segment.line()

    def _line(self, cells: Sequence[Cell], widths: list[int]) -> Iterator[Segment]:
        segments: list[Segment] = []
        for column, (cell, width) in enumerate(zip(cells, widths, strict=True)):
            spare = width - _width(cell)
            before = spare if column >= self.right_from else 0
            segments += Segment(" " * (before + GAP * bool(column))), *cell, Segment(" " * (spare - before))
        yield from Segment.simplify(segments)
        yield Segment.line()


def _width(cell: Cell) -> int:
    return sum(cell_len(segment.text) for segment in cell)

"""What the parts of the study share: workers, seeds, claims, and the page that they fill in."""

import re
import time
import zlib

import matplotlib.figure


def _timed(task):
    function, arguments = task
    start = time.process_time()
    return function(*arguments), time.process_time() - start


class Study:
    def __init__(self, pool, fraction, docs):
        self._pool = pool
        self._fraction = fraction
        self._docs = docs
        self.claims = 0
        self.failed = []
        self.cpu_seconds = 0.0

    def runs(self, full):
        return max(2, round(full * self._fraction))

    def seeds(self, full, *cell):
        """Seeds that no other cell has, so that the cells of a table are independent."""
        first = zlib.crc32(repr(cell).encode()) << 20
        return range(first, first + self.runs(full))

    def map(self, function, cells, seeds):
        """`{cell: function(*cell, its seeds)}`. `seeds` is a number, or a function of a cell."""
        tasks = [
            (function, (*cell, self.seeds(seeds(*cell) if callable(seeds) else seeds, *cell)))
            for cell in cells
        ]
        results = self._pool.map(_timed, tasks, chunksize=1)
        self.cpu_seconds += sum(seconds for _, seconds in results)
        return {cell: result for cell, (result, _) in zip(cells, results, strict=True)}

    def claim(self, holds, text):
        self.claims += 1
        if not holds:
            self.failed.append(text)

    def table(self, name, heading, rows):
        """Prints a table, and puts it between the markers of that name in accuracy.md."""
        lines = [heading, ["---"] * len(heading), *rows]
        text = "".join(f"| {' | '.join(map(str, line))} |\n" for line in lines)
        print(text, flush=True)
        page = self._docs / "accuracy.md"
        start, end = f"<!-- {name} -->\n", f"<!-- end of {name} -->"
        filled, found = re.subn(
            f"{start}.*?{end}",
            lambda _: f"{start}\n{text}\n{end}",
            page.read_text("utf-8"),
            flags=re.DOTALL,
        )
        if found != 1:
            raise LookupError(f"{page} must have one pair of markers for the table {name!r}")
        page.write_text(filled, "utf-8")

    def figure(self, rows, columns, size):
        figure = matplotlib.figure.Figure(figsize=size, layout="constrained")
        panels = figure.subplots(rows, columns, squeeze=False).ravel()
        for panel in panels:
            panel.grid(alpha=0.25)
            panel.spines[["top", "right"]].set_visible(False)
        return figure, panels

    def save(self, figure, name):
        figure.savefig(self._docs / "images" / f"{name}.png", dpi=100, metadata={"Software": None})


def percent(share):
    """Two significant figures, down to where they stop mattering."""
    if abs(share) < 1e-5:
        return "under 0.001%"
    return f"{share:.0%}" if abs(share) >= 0.0995 else f"{100 * share:#.2g}%"

"""Reads files as `ReadEvents` does, but without a runner, so that tests can be many."""

from dataclasses import dataclass, field

from beam_moments_pipelines.readers import ReadOptions
from beam_moments_pipelines.readers.plan import make_plan


@dataclass
class Reading:
    batches: list = field(default_factory=list)
    rejects: list = field(default_factory=list)
    notes: list = field(default_factory=list)
    matched: set = field(default_factory=set)
    missing: int = 0
    excluded: int = 0
    pieces: int = 0

    def column(self, name):
        return [value for batch in self.batches for value in batch[name].to_pylist()]

    @property
    def items(self):
        return self.column("item")

    @property
    def times(self):
        return [time.replace(tzinfo=None).isoformat() for time in self.column("time")]

    @property
    def lines(self):
        return [reject.line for reject in self.rejects]


def read_files(*patterns, most=None, **options):
    options = ReadOptions(**options)
    inputs, notes, matched = make_plan([str(pattern) for pattern in patterns], options)
    reading = Reading(notes=notes, matched=matched)
    for source, clock in inputs:
        for piece in source.split(most):
            reading.pieces += 1
            for chunk in source.read(piece, options, clock):
                reading.batches += chunk.batches
                reading.rejects += chunk.rejects
                reading.missing += chunk.missing
                reading.excluded += chunk.excluded
                reading.notes += chunk.notes
                reading.matched.update(chunk.matched)
    return reading

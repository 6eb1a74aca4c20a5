"""What a Beam user would write without this library."""

from typing import Any

import apache_beam as beam
from apache_beam.transforms.window import FixedWindows, TimestampedValue
from datasketches import hll_sketch, hll_union, tgt_hll_type

from benchmarks.speed.events import WINDOW

# As many registers as DistinctCountFn() has, in the form that is quickest to update.
LG_K = 13
FORM = tgt_hll_type.HLL_8


class HllCoder(beam.coders.Coder):
    def encode(self, value):
        return value.serialize_compact()

    def decode(self, encoded):
        return hll_sketch.deserialize(encoded)


class HllFn(beam.CombineFn):
    def create_accumulator(self):
        return hll_sketch(LG_K, FORM)

    def add_input(self, sketch, item):
        sketch.update(item)
        return sketch

    def merge_accumulators(self, sketches):
        union = hll_union(LG_K)
        for sketch in sketches:
            union.update(sketch)
        return union.get_result(FORM)

    def extract_output(self, sketch):
        return sketch.get_estimate()

    def get_accumulator_coder(self):
        return HllCoder()


def _windowed_users(rows):
    stamp = beam.Map(lambda row: TimestampedValue(row["user"], row["time"]))
    return rows | stamp.with_output_types(Any) | beam.WindowInto(FixedWindows(WINDOW))


def windowed_hll(rows):
    return _windowed_users(rows) | beam.CombineGlobally(HllFn()).without_defaults()


def windowed_exact_f2(rows):
    return (
        _windowed_users(rows)
        | beam.combiners.Count.PerElement()
        | beam.MapTuple(lambda _, count: count**2).with_output_types(int)
        | beam.CombineGlobally(sum).without_defaults()
    )

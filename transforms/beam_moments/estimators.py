"""The estimators, as CombineFns. docs/estimators.md says which answers which question.

`delta` is the probability that an interval misses the truth, and `seed` chooses the hash
functions. With `weighted=True` each element is a pair `(item, count)`.
"""

import apache_beam as beam

from beam_moments.combiner import EstimatorFn
from beam_moments.sketches.estimate import Estimate
from beam_moments.sketches.ultraloglog import DistinctCount


@beam.typehints.with_output_types(Estimate)
class DistinctCountFn(EstimatorFn):
    """F0, the number of distinct items, within `epsilon` of the truth. No input gives 0.

    >>> DistinctCountFn().apply(["ann", "bob", "ann"]).value
    2
    """

    def __init__(
        self, epsilon: float = 0.02, *, delta: float = 0.05, seed: int = 0, weighted: bool = False
    ) -> None:
        super().__init__(DistinctCount.sized(epsilon, delta, seed), weighted)

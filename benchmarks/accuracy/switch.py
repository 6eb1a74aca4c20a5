"""The error on each side of the switch from the exact table to the summary."""

import numpy as np

from tests.accuracy import coverage, streams
from tests.accuracy.subjects import HASHED, SUBJECTS, estimates

PANELS = {
    "epsilon = 0.1": list(HASHED),
    "capacity = 1,024": ["AmsSampleFn F3", "FrequencySumFn F3", "EntropyFn"],
}
# Of the table's limit. 1.0001 rounds up to one item more.
MULTIPLES = (0.5, 1, 1.0001, 1.25, 1.5, 2, 3, 4, 8, 16)


def _errors(name, seeds):
    size = 0.1 if name in HASHED else 1024
    limit = SUBJECTS[name].build(size).create_accumulator().estimator.table_limit
    errors = []
    for multiple in MULTIPLES:
        distinct = np.arange(np.ceil(multiple * limit), dtype=int)
        items = np.random.default_rng(0).permutation(np.repeat(distinct, distinct % 3 + 1))
        found = estimates(name, size, streams.split(items, 3), seeds)
        truth = SUBJECTS[name].truth(streams.frequencies(items))
        errors.append(coverage.rms(coverage.relative_errors(found, truth)))
    return errors


def run(study):
    errors = study.map(_errors, [(name,) for names in PANELS.values() for name in names], 100)
    # The ratio of two measured errors has the spread of one measured with half the runs.
    noise = coverage.rms_range(study.runs(100) / 2)[1]
    figure, panels = study.figure(1, 2, (11, 4))
    for panel, (title, names) in zip(panels, PANELS.items(), strict=True):
        for name in names:
            own = errors[name,]
            study.claim(max(own[:2]) < 1e-12, f"{name} is exact up to its limit")
            study.claim(max(own) <= noise * own[-1], f"{name} is no worse just past its limit")
            panel.plot(MULTIPLES, 100 * np.array(own), marker=".", label=name)
        panel.set(title=title, xlabel="distinct items / limit of the exact table", xscale="log")
        panel.set_xticks([0.5, 1, 2, 4, 8, 16], ["0.5", "1", "2", "4", "8", "16"])
        panel.minorticks_off()
        panel.set_ylabel("RMS error, %")
        panel.set_ylim(top=1.4 * panel.get_ylim()[1])
        panel.legend(loc="upper left", ncols=2, fontsize="small")
    study.save(figure, "accuracy-switch")

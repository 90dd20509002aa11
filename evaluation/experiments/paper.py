"""The figures that the paper reports, to be shown beside ours.

Qize Guo, Yan Chen, Tarik Taleb, Bjoern Riemer, Hemant Zope and Hao Yu:
"A Capability Broker for Workflow-Network QoS Coordination in B5G/6G Industrial Services".
"""

from evaluation.experiments import overhead
from evaluation.experiments.checker import Failures
from evaluation.experiments.faults import Variant

FAILURES = {
    Variant.NO_IDEMPOTENCY: Failures(1500, 0, 0, 0),
    Variant.NO_ENVELOPE_VALIDATOR: Failures(0, 1500, 0, 0),
    Variant.NO_LIFECYCLE_MANAGER: Failures(0, 0, 3000, 1000),
    Variant.NO_NOTIFICATION_MANAGER: Failures(0, 0, 0, 945),
    Variant.FULL: Failures(0, 0, 0, 0),
}

# By loss rate, of 1,000 commitments.
ADMITTED = {0.0: 1.0, 0.02: 0.968, 0.05: 0.918, 0.1: 0.824, 0.2: 0.663}
INCONSISTENT = {0.0: 0, 0.02: 30, 0.05: 94, 0.1: 166, 0.2: 308}
INCONSISTENT_AFTER_A_PASS = 0

# Of these two, its text gives only some points. The others are in a plot.
PASS_S = {1: 3e-6, 10_000: 9e-3}
SWEEP = {100: "9 passes, peak 36"}

OVERHEAD_P50 = {
    overhead.ADMISSION: "5.4 to 5.8 µs",
    overhead.VALIDATION: "0.08 to 0.17 µs",
    overhead.LOOKUP: "0.08 to 0.17 µs",
    overhead.TRANSITION: "0.08 to 0.17 µs",
    overhead.DISPATCH: "0.88 to 0.96 µs",
}

"""Time and peak memory of learning from long records of 2 inputs and 2 outputs.

python -m tests.benchmarks.auto_scale
"""

import resource
import time

from threadpoolctl import threadpool_limits

from controller.learning.auto import learn
from tests.learning.auto.rigs import named_rig

ROWS = (25_000, 100_000, 400_000)


def main():
    rig = named_rig("two_heaters")
    record = rig.record(ROWS[-1])
    baseline = None
    for rows in ROWS:
        start = time.process_time()
        gain = learn(record.rows(0, rows), rig.Qy, rig.R)
        seconds = time.process_time() - start
        baseline = baseline or seconds / rows
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
        print(
            f"{rows:9,} rows: {seconds:5.1f} s, {seconds / rows / baseline:.2f} of the first's time per row, "
            f"process peak {peak:.0f} MB, cost ratio {rig.cost_ratio(gain):.5f}, {gain.grade}"
        )


if __name__ == "__main__":
    with threadpool_limits(1):
        main()

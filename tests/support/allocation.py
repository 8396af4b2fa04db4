"""What a tick allocates once it is warm."""

import itertools
import tracemalloc

WARM_UP = 500  # ticks


def peak_while_ticking(tick, rows, extra):
    samples, whole = iter([row.data for row in rows]), slice(None)

    def run(some):
        for sample in some:
            tick.sample[whole] = sample
            tick.step()
            tick.settle()
            tick.prepare()
            extra()

    run(itertools.islice(samples, WARM_UP))
    tracemalloc.start()
    try:
        run(samples)
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()

"""Time and peak memory of a survey's last refit, which is its largest, as the record grows.

python -m tests.benchmarks.survey_scale
"""

import time
import tracemalloc

import numpy as np
from threadpoolctl import threadpool_limits

from controller.learning.survey.brief import SurveyRecord
from controller.learning.survey.stages import finish_early
from sim_plant.rigs import RIGS
from tests.support.offline_survey import OfflineSurvey

LENGTHS = (1, 4, 16)  # in surveys, each with noise of its own


def main() -> None:
    for name in ("cone_tank", "twin_heaters"):
        surveys = [OfflineSurvey(RIGS[name], seed) for seed in range(LENGTHS[1])]
        for survey in surveys:
            survey.learn()
        for length in LENGTHS:
            parts = [surveys[index % len(surveys)] for index in range(length)]
            u, y = (np.vstack([getattr(part, signal) for part in parts]) for signal in "uy")
            joins = tuple(np.cumsum([len(part.u) for part in parts[:-1]]).tolist())
            job = SurveyRecord(u, y, joins=joins), parts[0].brief, parts[0].stages[-1][1].progress
            began = time.process_time()
            finish_early(*job)
            seconds = time.process_time() - began
            tracemalloc.start()
            finish_early(*job)
            peak = tracemalloc.get_traced_memory()[1] / 2**20
            tracemalloc.stop()
            print(f"{name:<13} {len(u):7,} samples: {seconds:5.1f} s, {peak:4.0f} MB", flush=True)


if __name__ == "__main__":
    with threadpool_limits(1):
        main()

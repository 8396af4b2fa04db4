"""The linear fitter: any shape and high orders at one operating point, and the check of any gain on data."""

from controller.learning.auto.judge import Judge
from controller.learning.auto.learner import design, learn
from controller.learning.auto.offline import learn_from_recording
from controller.learning.auto.summary import describe

__all__ = ["Judge", "describe", "design", "learn", "learn_from_recording"]

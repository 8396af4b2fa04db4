"""The `auto` learner: an estimator that holds under noise, and a check that knows how little it knows."""

from controller.learning.auto.excitation import excitation_rank
from controller.learning.auto.judge import Judge, Verdict
from controller.learning.auto.learner import learn
from controller.learning.auto.loads import FedBackView
from controller.learning.auto.offline import learn_from_recording
from controller.learning.auto.summary import describe

__all__ = ["FedBackView", "Judge", "Verdict", "describe", "excitation_rank", "learn", "learn_from_recording"]

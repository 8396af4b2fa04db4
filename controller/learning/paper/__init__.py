"""The paper's learners, for noise-free data from a plant of known order. See docs/method.md."""

from controller.learning.paper.filter_bank import FilterBank, filter_bank
from controller.learning.paper.learner import learn
from controller.learning.paper.rank import RankStatus, rank_status
from controller.learning.paper.solution import UnstableStart

__all__ = ["FilterBank", "RankStatus", "UnstableStart", "filter_bank", "learn", "rank_status"]

"""The paper's learners, for noise-free data from a plant of known order."""

from controller.learning.paper.filter_bank import FilterBank, filter_bank

__all__ = ["FilterBank", "filter_bank"]

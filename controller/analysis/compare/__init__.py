"""The paper's study: its learners and its controller beside the alternatives, on a known model."""

import pytest

from controller.learning.firm import Verdict, verdict


@pytest.mark.parametrize(
    ("held", "error", "grade", "words"),
    [
        (0.95, [0.5, 0.9], "firm", "95%"),
        (0.94, [0.5, 0.9], "refused", "may well be unstable"),
        (0.02, [0.5, 0.9], "refused", "would be unstable"),
        (1.0, [0.5, 1.0], "provisional", "repeating the last sample"),
        (1.0, [0.5, float("nan")], "provisional", "repeating the last sample"),
    ],
)
def test_firm_takes_most_plausible_plants_and_a_model_that_predicts(held, error, grade, words):
    found = verdict(held, error, [1.0, 1.0])
    assert found.grade == grade and words in found.reason


def test_a_fitters_own_doubt_withholds_firm():
    found = verdict(1.0, doubts=[Verdict("provisional", "why", "what next")])
    assert (found.grade, found.advice) == ("provisional", "what next")

import pytest

from elmix.runs.verdict import Evidence, judge

GUESSING = "The models are no better than guessing"


def found(joined, alone, naive, reach=0.05, **more):
    return judge(Evidence("error", joined, alone, naive, reach, reach, **more))


@pytest.mark.parametrize(
    ("verdict", "finding", "sentence"),
    [
        (
            found(0.86, 1, 5, sites=2, gained=1),
            "gain",
            "Joining cut the error by 14% (10% to 18%); 1 of 2 sites gained.",
        ),
        (found(0.86, 5, 1), "gain", "Joining cut the error by 14% (10% to 18%)."),
        (found(1.2, 1, 5), "loss", "Joining raised the error by 20% (14% to 26%)."),
        (
            found(0.98, 1, 5, left_out=1),
            "no_difference",
            "Joining made no difference beyond the noise: the error is 2% lower (3% higher to 7%"
            " lower). That leaves out 1 site with no finite error.",
        ),
        (
            found(0.98, 5, 1),
            "guessing",
            f"{GUESSING}, beyond the noise: against the naive guess, the error is 2% lower (3%"
            " higher to 7% lower).",
        ),
        (
            found(0.9, 5, 1, luck=0.1),
            "guessing",
            f"{GUESSING}, beyond the noise: against the naive guess, the error is 10% lower (5%"
            " higher to 14% lower).",
        ),
        (
            found(1.2, 5, 1, sites=2, gained=0),
            "guessing",
            f"{GUESSING}: against the naive guess, the error is 20% higher (26% higher to 14%"
            " higher).",
        ),
        (
            found(2, 1, 2),
            "guessing",
            f"{GUESSING}: against training alone, the error is 100% higher (110% higher to 90%"
            " higher).",
        ),
        (
            found(0.5, 2, 1, reach=1e9),
            "guessing",
            f"{GUESSING}, beyond the noise: against the naive guess, the error is 50% lower (far"
            " higher to 100% lower).",
        ),
        (found(0, 0, 1), "no_difference", "Joining made no difference."),
        (found(0.1, 0, 1), "loss", "Alone the error was zero, and joining raised it."),
        (found(0, 1, 0), "guessing", f"{GUESSING}: the naive guess has no error."),
    ],
)
def test_the_sentence_calls_a_gain_a_loss_noise_and_guessing_by_their_names(
    verdict, finding, sentence
):
    assert (verdict.finding, verdict.sentence) == (finding, sentence)
    assert (verdict.low is not None and verdict.low > 0) == (finding == "gain")


def test_a_gain_must_be_beyond_the_noise_against_the_worse_baseline_too():
    verdict = judge(Evidence("error", 0.5, 1.1, 1, alone_reach=1, naive_reach=0.01))
    assert (verdict.finding, verdict.gain) == ("no_difference", 0.5)

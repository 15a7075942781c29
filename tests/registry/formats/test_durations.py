import pytest

from registry.errors import OperationError
from registry.formats import durations


@pytest.mark.parametrize(
    ("seconds", "texts"),
    [
        (7_776_000, ["90d", "90 days", "90\u00a0Days", " 90D ", '"90d"', "９０ｄ"]),
        (3600, ["1H", "1 hour", "60 MIN", "1hr"]),
        (5400, ["1.5h", "1h30m", "1 hour 30 minutes"]),
        (43_200, [".5d", "0.50 days"]),
        (1_209_600, ["2w", "2 weeks"]),
    ],
)
def test_spellings(seconds, texts):
    assert [durations.parse(text, "x") for text in texts] == [seconds] * len(texts)


@pytest.mark.parametrize(
    ("cause", "texts"),
    [
        ("months", ["1M", "3 months", "1y"]),
        ("whole number of seconds", ["0.5s"]),
        ("a number and a unit", ["", "90", "-1h", "1,5h", "1.500h", "1h30", "1e3s", "5ms", "1 1h"]),
        ("a number and a unit", ["1" * 13 + "s", "1.2.5h", "1s" * 51]),
        ("must be from", ["36501d"]),
    ],
)
def test_what_is_unclear_is_refused(cause, texts):
    for text in texts:
        with pytest.raises(OperationError, match=cause):
            durations.parse(text, "x")

import pytest

from tickwell.values.durations import format_duration, to_seconds


@pytest.mark.parametrize(
    ("text", "seconds"), [("30", 30), ("30s", 30), ("5m", 300), ("7d", 604800), ("1h 30M", 5400), ("250ms", 0.25)]
)
def test_durations(text, seconds):
    assert to_seconds(text) == to_seconds(format_duration(seconds)) == seconds


@pytest.mark.parametrize("duration", ["", "m", "-5", "5 minutes", "1e3", "nan", float("inf"), True, None, "9999999d"])
def test_what_is_no_duration(duration):
    with pytest.raises(ValueError, match="is not a duration"):
        to_seconds(duration)

import calendar
import json
import random
from datetime import UTC, datetime, timedelta
from itertools import islice, takewhile
from pathlib import Path

import pytest

from tickwell import Cron
from tickwell.cron.zones import load_zone

CASES = [json.loads(line) for line in Path(__file__).with_name("cases.jsonl").read_text().splitlines()]
MINUTE = timedelta(minutes=1)


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["why"])
def test_known_answers(case):
    if case.get("error"):
        with pytest.raises(ValueError):
            Cron(case["cron"], case["timezone"])
        return
    cron = Cron(case["cron"], case["timezone"])
    expected = list(map(datetime.fromisoformat, case["next"]))
    assert list(islice(cron.ticks_after(datetime.fromisoformat(case["after"])), 4)) == expected
    assert [cron.last_before(tick) for tick in expected[1:]] == expected[:-1]
    assert cron.count_between(expected[0], expected[-1]) == 3
    assert cron.describe()[0].isupper()


def random_field(chance, low, high):
    """A field's text, and the values that it means."""
    a, b = sorted(chance.choices(range(low, high + 1), k=2))
    step = chance.randint(1, high)
    return chance.choice(
        [
            ("*", range(low, high + 1)),
            (f"*/{step}", range(low, high + 1, step)),
            (f"{a}", [a]),
            (f"{b},{a}", [a, b]),
            (f"{a}-{b}", range(a, b + 1)),
            (f"{a}-{b}/{step}", range(a, b + 1, step)),
        ]
    )


def brute_force(fields, zone, start, end):
    """Looks at every minute, as the cron daemon does."""
    (minute, minutes), (hour, hours), (day, days), (weekday, weekdays) = fields

    def matches(wall):
        on_day, on_weekday = wall.day in days, wall.isoweekday() % 7 in {each % 7 for each in weekdays}
        both = day[0] == "*" or weekday[0] == "*"
        return (
            wall.minute in minutes and wall.hour in hours and (on_day and on_weekday if both else on_day or on_weekday)
        )

    handled = (start - MINUTE).astimezone(zone).replace(tzinfo=None)
    for step in range((end - start) // MINUTE):
        instant = start + step * MINUTE
        wall = instant.astimezone(zone).replace(tzinfo=None)
        unhandled = [handled + n * MINUTE for n in range(1, (wall - handled) // MINUTE + 1)]
        if any(map(matches, [wall] if "*" in (minute[0], hour[0]) else unhandled)):
            yield instant
        handled = max(handled, wall)


CHANGES = {
    "America/New_York": ["2027-03-14", "2027-11-07"],
    "Europe/Dublin": ["2027-03-28", "2027-10-31"],
    "Australia/Lord_Howe": ["2027-04-03", "2027-10-02"],
    "America/Santiago": ["2027-04-04", "2027-09-05"],
    "Africa/Cairo": ["2027-04-29", "2027-10-28"],
    "Antarctica/Troll": ["2027-03-28", "2027-10-31"],
    "Pacific/Apia": ["2011-12-30"],
}


@pytest.mark.parametrize("zone", CHANGES)
def test_random_expressions_agree_with_a_brute_force_reference_around_clock_changes(zone):
    chance = random.Random(zone)
    for _ in range(25):
        fields = [random_field(chance, *bounds) for bounds in ((0, 59), (0, chance.choice([3, 23])), (1, 31), (0, 7))]
        if fields[1][0][0] == "*":
            fields[1] = (fields[1][0], range(0, 24, int(fields[1][0][2:] or 1)))
        if chance.random() < 0.6:
            fields[2:] = ("*", range(1, 32)), ("*", range(7))
        cron = Cron("{} {} {} * {}".format(*(text for text, _ in fields)), zone)
        start = datetime.fromisoformat(chance.choice(CHANGES[zone]) + "T00:00Z") - timedelta(hours=6)
        end = start + timedelta(hours=36)
        expected = list(brute_force(fields, load_zone(zone), start, end))

        found = list(takewhile(end.__gt__, cron.ticks_after(start - timedelta(microseconds=1))))
        assert (found, cron.count_between(start, end)) == (expected, len(expected)), cron


def test_special_days_agree_with_the_calendar_for_years():
    def days(expression):
        return [tick.day for tick in islice(Cron(expression).ticks_after(datetime(2026, 12, 31, 1, tzinfo=UTC)), 48)]

    months = [
        [day for day in calendar.Calendar().itermonthdates(year, month) if day.month == month]
        for year in range(2027, 2031)
        for month in range(1, 13)
    ]
    working = [[day.day for day in month if day.weekday() < 5] for month in months]
    sundays = [[day.day for day in month if day.weekday() == 6] for month in months]
    assert days("0 0 L * *") == [month[-1].day for month in months]
    assert days("0 0 LW * *") == [month[-1] for month in working]
    assert days("0 0 * * 7L") == [month[-1] for month in sundays]
    assert days("0 0 * * SUN#2") == [month[1] for month in sundays]
    assert days("0 0 * * sun#2,0#4") == [day for month in sundays for day in (month[1], month[3])][:48]
    assert days("0 0 * * 0#1,0#2,0#3,0#4,0#5,0L,1#1")[:6] == [3, 4, 10, 17, 24, 31]
    for day in (1, 15, 28):
        assert days(f"0 0 {day}W * *") == [min(month, key=lambda each: abs(each - day)) for month in working]


def test_a_year_of_seconds_is_counted_exactly():
    start, end = datetime(2027, 1, 1, tzinfo=UTC), datetime(2028, 1, 1, tzinfo=UTC)
    assert Cron("* * * * * *", "Europe/Berlin").count_between(start, end) == 365 * 86400
    assert Cron("* 0-59 0-23 * * *", "Europe/Berlin").count_between(start, end) == 365 * 86400 - 3600


@pytest.mark.parametrize(
    ("expression", "zone", "complaint"),
    [
        ("0 22-2 * * *", "UTC", "hour '22-2'.*low to high"),
        ("H * * * *", "UTC", "minute 'h'.*jitter"),
        ("0 0 1 1 * 2030", "UTC", "year field"),
        ("0 0 0 1 1 * *", "UTC", "year field"),
        ("0 0 1 * mon#2", "UTC", "day of week.*disagree"),
        ("0 0 * * 1#1,5", "UTC", "day of week.*alone"),
        ("0 0 31W * *", "UTC", "day of month.*LW"),
        ("0 0 L-2 * *", "UTC", "day of month"),
        ("0 0 31 4,6 *", "UTC", "never fires"),
        ("\u0663 * * * *", "UTC", "minute"),
        ("@reboot", "UTC", "not a schedule"),
        ("CRON_TZ=Europe/Paris 0 19 * * 1-5", "UTC", "'Europe/Paris' as the timezone option"),
        ("TZ=UTC @daily", "UTC", "timezone option"),
        ("cron(0 9 * * ? *)", "UTC", "AWS EventBridge"),
        ("rate(5 minutes)", "UTC", "AWS EventBridge.*@every"),
        ("@every", "UTC", "needs an interval"),
        ("@every -5m", "UTC", "needs an interval"),
        ("@every 1 month", "UTC", "For months"),
        ("@every 0s", "UTC", "at least one"),
        ("@every 1500ms", "UTC", "whole number of seconds"),
        ("@every 5m", "Mars", "Unknown time zone"),
        ("@daily", "Europe/Berlni", "Did you mean Europe/Berlin"),
        ("@daily", "../../etc/passwd", "Unknown time zone"),
    ],
)
def test_a_refusal_names_the_field_and_the_fix(expression, zone, complaint):
    with pytest.raises(ValueError, match=complaint):
        Cron(expression, zone)


@pytest.mark.parametrize(
    ("expression", "english"),
    [
        ("0 9 * * mon", "At 09:00, only on Monday"),
        ("*/15 * * * * *", "Every 15 seconds"),
        ("0 6 * * 5-7", "At 06:00, only on Sunday, Friday, and Saturday"),
        ("0 0 13 * fri", "At 00:00, on day 13 of the month; and at 00:00, on Friday"),
        ("0 18 * * 5L", "At 18:00, on the last Friday of the month"),
        ("*/90 * * * *", "Every hour (a step starts again each hour; for even gaps, write @every 90m)"),
        (
            "*/45 * * * *",
            "At 0 and 45 minutes past the hour (a step starts again each hour; for even gaps, write @every 45m)",
        ),
        (
            "0 */9 * * *",
            "At 00:00, 09:00 and 18:00 (a step starts again each day; for even gaps, write @every 9h)",
        ),
        (
            "0 0 */15 * *",
            "At 00:00, on day 1, 16, and 31 of the month "
            "(a step starts again each month; for even gaps, write @every 15d)",
        ),
        ("0 0 1 */5 *", "At 00:00, on day 1 of the month, only in January, June, and November"),
        (
            "0 7 * * tue#2,tue#4",
            "At 07:00, on the second Tuesday of the month; and at 07:00, on the fourth Tuesday of the month",
        ),
        ("0 0 9 ? * mon-fri", "At 09:00, Monday through Friday"),
        ("@every 90m", "Every 90 minutes"),
        ("@every 3600", "Every hour"),
        ("@every 1w", "Every 7 days, at 00:00 UTC"),
    ],
)
def test_english(expression, english):
    assert Cron(expression).describe() == english


def test_quartzs_numbers_keep_their_meaning_here_and_get_a_note():
    cron = Cron("0 0 9 ? * 2-6")
    assert cron.next_after(datetime(2027, 1, 3, tzinfo=UTC)) == datetime(2027, 1, 5, 9, tzinfo=UTC)
    assert "Tuesday through Saturday (day 1 is Monday here, but Sunday in Quartz" in cron.describe()


def test_vancouver_stays_on_summer_time_from_2026():
    """Fails with a tzdata that is older than the project allows."""
    tick = Cron("0 9 * * *", "America/Vancouver").next_after(datetime(2026, 12, 1, tzinfo=UTC))
    assert tick == datetime(2026, 12, 1, 16, tzinfo=UTC)


def test_the_next_command(cluster):
    done = cluster.run(
        "next", "30 2 * * *", "--timezone", "Europe/Berlin", "--after", "2027-03-27T12:00Z", "--count", 2
    )
    lines = [line.split("  ")[0] for line in done.stdout.splitlines()]
    assert lines == ["At 02:30 (Europe/Berlin)", "Sun 2027-03-28 03:00:00 CEST", "Mon 2027-03-29 02:30:00 CEST"]

"""What `@app.job` takes and refuses."""

import pytest

from tickwell import App, InputError, Limit
from tickwell.handlers.limits import parse_rate


@pytest.mark.parametrize(
    ("rate", "apart"), [("50/s", 0.02), ("2/min", 30), ("5 / 10s", 2), ("4/hours", 900), ("1/100ms", 0.1)]
)
def test_rates(rate, apart):
    assert parse_rate(rate).seconds_apart == apart


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        ({"cron": "61 * * * *"}, "minute"),
        ({"cron": "@daily", "timezone": "Mars/Olympus"}, "Mars/Olympus"),
        ({"cron": "@daily", "overlap": "never"}, "overlap must be one of"),
        ({"timezone": "UTC"}, "only applies together with cron"),
        ({"max_attempts": 0}, "max_attempts"),
        ({"timeout": "soon"}, "timeout"),
        ({"isolation": "vm"}, "isolation"),
        ({"concurrency": Limit(0, per="org")}, "concurrency"),
        ({"rate_limit": "fast"}, "rate_limit"),
        ({"retry": 5}, "retry must be a policy"),
        ({"retries": 5}, "no option retries"),
    ],
)
def test_a_bad_declaration_is_refused_where_it_is_made(options, complaint):
    with pytest.raises(InputError, match=f"Job type report: .*{complaint}"):
        App().job(name="report", **options)(lambda job: None)


def test_a_handler_must_be_unique_and_take_the_job():
    app = App()
    app.job(name="t")(lambda job: None)
    with pytest.raises(InputError, match="declared twice"):
        app.job(name="t")(lambda job: None)
    with pytest.raises(InputError, match="must take one argument"):
        app.job(name="u")(lambda customer, amount: None)

import re


def test_a_person_sees_what_ran_before_next_minutes_ticks(tickwell, app, work):
    app.job(name="ran")(lambda job: None)
    ran = [app.client.enqueue("ran").id for _ in range(3)]
    work()
    coming = [app.client.enqueue("coming", delay="1m").id for _ in range(5)]

    def listed(*arguments):
        out = tickwell("jobs", "list", *arguments)[1]
        return list(map(int, re.findall(r"(?m)^\d+(?= )", out))), out.splitlines()[-1]

    assert listed()[0] == ran[::-1] + coming[::-1]
    assert listed("--limit", "4") == ([*ran[::-1], coming[-1]], "For the jobs that wait, add --status pending.")
    assert listed("--limit", "2")[1].startswith(f"For more, add --before {ran[1]}.")
    assert listed("--status", "pending")[0] == coming[::-1]
    assert [job["id"] for job in tickwell("jobs", "list", "--json")[1]] == (ran + coming)[::-1]


def test_show_has_progress_and_the_log_as_text(tickwell, app, work):
    @app.job
    def export(job):
        job.progress(3, 4, "[bold]rows")
        job.log.warning("\x1b[2Jgone\nsecond", password="hunter2")

    job_id = export.enqueue().id
    work()
    out = tickwell("jobs", "show", job_id)[1]
    assert "3 of 4 (75 %): [bold]rows" in out and "warning \\x1b[2Jgone\n    second password=***" in out
    assert tickwell("jobs", "show", job_id, "--json")[1]["progress"]["done"] == 3

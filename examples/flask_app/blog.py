"""A Flask app whose jobs run on a separate worker, inside Flask's application context."""

from collections.abc import Iterator
from typing import Any

from flask import Flask, abort, current_app, has_request_context, render_template_string, request

from tickwell import App, EnqueueError, NewJob, NotFoundError, current_job

web = Flask(__name__)
web.config["SITE_NAME"] = "The Daily Tick"
jobs = App("blog")


@jobs.around
def in_app_context() -> Iterator[None]:
    with web.app_context():
        yield


@jobs.before_enqueue
def carry_language(new_job: NewJob) -> None:
    if has_request_context():
        new_job.meta["language"] = request.accept_languages.best_match(["en", "de"], "en")


@jobs.task(max_attempts=3)
def write_welcome(name: str) -> str:
    greeting = "Willkommen" if current_job().meta.get("language") == "de" else "Welcome"
    return render_template_string("{{ greeting }}, {{ name }}! {{ config.SITE_NAME }}", greeting=greeting, name=name)


@jobs.task(cron="0 7 * * mon", timezone="Europe/Berlin")
def send_digest() -> None:
    current_job().log.info("digest.sent", site=current_app.config["SITE_NAME"])


@web.post("/subscribers")
def subscribe() -> tuple[dict[str, Any], int]:
    try:
        return {"welcome": write_welcome.enqueue(request.form["name"]).id}, 202
    except EnqueueError as error:
        return {"error": str(error)}, 400


@web.get("/welcomes/<int:job_id>")
def show_welcome(job_id: int) -> dict[str, Any]:
    try:
        job = jobs.client.jobs.get(job_id)
    except NotFoundError:
        abort(404)
    return {"status": job.status, "text": job.result}

"""Reading Kubernetes' CronJobs into `command` schedules, for a worker on the same image."""

import shlex
from collections import Counter
from datetime import UTC, datetime
from itertools import islice, pairwise
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from tickwell.clients.schedule_definition import DEFAULTS, Definition
from tickwell.cron import Cron
from tickwell.errors import InputError
from tickwell.schedule_files.container_command import command_payload
from tickwell.schedule_files.cronjob_shapes import CronJob, Job, Shape, Spec
from tickwell.schedule_files.cronjob_times import translate_schedule
from tickwell.schedule_files.imported import Imported
from tickwell.schedule_files.manifests import objects_in

_MOST_REFUSALS_SHOWN = 20
# Under Forbid, Kubernetes starts a held-back run as soon as the one before it ends. It does not drop it.
_OVERLAP = {"Allow": "allow", "Forbid": "queue", "Replace": "replace"}
# Below the minute that parts any two ticks, so that of those that wait only the newest runs.
_GRACE_UNDER_FORBID = 30.0

# What the API server fills in. It says nothing that the owner chose.
_SERVER_DEFAULTS: dict[str, list[Any]] = {
    "successfulJobsHistoryLimit": [3],
    "failedJobsHistoryLimit": [1],
    "parallelism": [1],
    "completions": [1],
    "completionMode": ["NonIndexed"],
    "suspend": [False],
    "manualSelector": [False],
    "podReplacementPolicy": ["TerminatingOrFailed"],
    "dnsPolicy": ["ClusterFirst"],
    "schedulerName": ["default-scheduler"],
    "terminationGracePeriodSeconds": [30],
    "imagePullPolicy": ["Always", "IfNotPresent"],
    "terminationMessagePath": ["/dev/termination-log"],
    "terminationMessagePolicy": ["File"],
    "metadata": [{"creationTimestamp": None}],
}
_ONE_RUN = "a tick runs its command once, on one worker"
_NO_RULES = "every failure is retried alike here"
_REFUSED = {
    "parallelism": _ONE_RUN,
    "completions": _ONE_RUN,
    "completionMode": _ONE_RUN,
    "backoffLimitPerIndex": _ONE_RUN,
    "successPolicy": _ONE_RUN,
    "suspend": "its Jobs wait for something else to start them",
    "podFailurePolicy": _NO_RULES,
    "restartPolicyRules": _NO_RULES,
    "initContainers": "only one container's command can run. Put their work in front of it",
}


def read_cronjobs(path: Path, text: str, *, timezone: str, entrypoint: str | None, prefix: str) -> Imported:
    try:
        program = None if entrypoint is None else shlex.split(entrypoint)
    except ValueError as error:
        raise InputError(f"Cannot read the entrypoint: {error}.") from None
    objects = objects_in(path, text)
    cronjobs = [each for each in objects if _is_cronjob(each)]
    others = Counter(each["kind"] for each in objects if not _is_cronjob(each))
    other_kinds = ", ".join(f"{count} {kind}" for kind, count in others.items())
    if not cronjobs:
        raise InputError(f"{path} holds no CronJob of the batch API{f', only {other_kinds}' if others else ''}.")

    imported = Imported(prefix)
    refusals, names = [], set()
    for place, manifest in enumerate(cronjobs, 1):
        name = metadata.get("name") if isinstance(metadata := manifest.get("metadata"), dict) else None
        where = f"{path}, CronJob {name or f'number {place}'}"
        try:
            cronjob = _checked(manifest)
            if name in names:
                raise InputError("the name is used twice. Import each namespace by itself, with a --prefix.")
            names.add(name)
            notes = _add_cronjob(imported, cronjob, timezone, program)
            imported.notes += [f"{where}: {note}" for note in dict.fromkeys(notes)]
        except InputError as error:
            refusals.append(f"{where}: {error}")
    if refusals:
        more = len(refusals) - _MOST_REFUSALS_SHOWN
        raise InputError("\n".join(refusals[:_MOST_REFUSALS_SHOWN] + [f"And {more:,} more."] * (more > 0)))
    if others:
        imported.notes.append(f"{path}: other kinds are left out: {other_kinds}.")
    return imported


def _is_cronjob(manifest: dict[str, Any]) -> bool:
    # A misspelt kind is refused later. Skipping it would lose a schedule.
    has_its_shape = isinstance(spec := manifest.get("spec"), dict) and "jobTemplate" in spec
    return (manifest["kind"] == "CronJob" or has_its_shape) and str(manifest.get("apiVersion", "batch/v1")).startswith(
        "batch/"
    )


def _checked(manifest: dict[str, Any]) -> CronJob:
    try:
        return CronJob.model_validate(manifest)
    except ValidationError as error:
        first = error.errors()[0]
        field = "".join(f"[{step}]" if isinstance(step, int) else f".{step}" for step in first["loc"]).lstrip(".")
        problems = {
            "missing": " is missing",
            "model_type": " must hold fields",
            "string_type": " must be text. Put it in quotes",
        }
        raise InputError(f"{field}{problems.get(first['type'], ': ' + first['msg'])}.") from None


def _add_cronjob(imported: Imported, cronjob: CronJob, timezone: str, entrypoint: list[str] | None) -> list[str]:
    spec = cronjob.spec
    job = spec.job_template.spec
    pod = job.template.spec
    container, *sidecars = pod.containers
    if sidecars:
        names = ", ".join(each.name for each in pod.containers)
        raise InputError(f"it has several containers ({names}), and only one container's command can run.")

    notes = [f"it will run on the worker's image, which must have what {container.image or 'its own'} has."]
    parts = {"spec": spec, "jobTemplate": spec.job_template, "job": job, "template": job.template, "pod": pod}
    if left_out := _left_out(parts | {"container": container}):
        notes.append(f"left out: {'; '.join(left_out)}.")
    payload = command_payload(container, entrypoint, notes) | _limits(job)
    cron, inline_zone = translate_schedule(spec.schedule)
    if inline_zone and spec.time_zone:
        raise InputError("both spec.schedule and spec.timeZone name a zone.")
    zone = inline_zone or spec.time_zone or timezone
    definition = imported.add_named(cronjob.metadata.name, cron, zone, "command", payload, **_policies(spec))
    return notes + _notes_on_times(spec, definition)


def _left_out(parts: dict[str, Shape]) -> list[str]:
    """The fields that an import does not read, part by part. Refuses those that change what a run is."""
    found = []
    for part, shape in parts.items():
        fields = [
            field
            for field, value in (shape.model_extra or {}).items()
            if value not in ({}, [], "") and value not in _SERVER_DEFAULTS.get(field, [])
        ]
        for field in fields:
            if field in _REFUSED:
                raise InputError(f"the {part}'s {field} cannot be carried over: {_REFUSED[field]}.")
        if fields:
            found.append(f"the {part}'s {', '.join(fields)}")
    return found


def _limits(job: Job) -> dict[str, int]:
    limits = {
        "retries": job.backoff_limit,
        "timeout": job.active_deadline_seconds,
        "run_timeout": job.template.spec.active_deadline_seconds,
    }
    return {name: value for name, value in limits.items() if value}


def _policies(spec: Spec) -> Definition:
    """All that a CronJob can express, so that a field that is taken out of it goes back to its default."""
    policies: Definition = {"overlap": _OVERLAP[spec.concurrency_policy]}
    if spec.starting_deadline_seconds is not None:
        policies |= {"catch_up": "none", "grace": float(spec.starting_deadline_seconds)}
    else:
        forbids = spec.concurrency_policy == "Forbid"
        policies |= {"catch_up": "latest", "grace": _GRACE_UNDER_FORBID if forbids else DEFAULTS["grace"]}
    return policies if spec.suspend is None else policies | {"paused": spec.suspend}


def _notes_on_times(spec: Spec, definition: Definition) -> list[str]:
    notes = []
    if definition["cron"].startswith("@every"):
        notes.append("the interval is kept, but no longer counts from when the CronJob was made.")
    if (deadline := spec.starting_deadline_seconds) is not None:
        ticks = islice(Cron(definition["cron"], definition["timezone"]).ticks_after(datetime.now(UTC)), 25)
        if any((later - tick).total_seconds() < deadline for tick, later in pairwise(ticks)):
            notes.append(
                "startingDeadlineSeconds spans several ticks. If they are held up, all of them will run, "
                "where Kubernetes starts only the newest."
            )
    return notes

"""docs/schedules.md: missed ticks, overlap and backfill."""

from tests.model.manual.state import require


def others(job):
    return [other for other in job.schedule.jobs if other is not job]


def contenders(schedule, now):
    return [job for job in schedule.jobs if not job.ended and job.first_due <= now]


def unstored_missed(schedule, now):
    unstored = schedule.owed - schedule.recorded - schedule.overtaken
    return [tick for tick in unstored if tick + schedule.jitter + schedule.grace < now]


def a_newer_missed_tick_waits(job, now):
    return any(
        other.missed and other.waiting and not other.begun and other.tick > job.tick for other in others(job)
    ) or (any(tick > job.tick for tick in unstored_missed(job.schedule, now)))


def keep_up(job, now):
    """Note what time, or a change of policy, has done to a tick that has not ended."""
    if job.first_due <= now:
        if not job.overlaps:
            job.met = [other for other in others(job) if other.live and other.begun and not other.ended]
        job.overlaps.add(job.schedule.overlap)
    if job.missed:
        job.catch_ups.add(job.schedule.catch_up)


def surely_survives_catch_up(job, now):
    if not job.missed or job.begun or job.catch_ups == {"all"}:
        return True
    leader_has_said = now - job.schedule.expanded_at < job.schedule.grace
    return job.catch_ups == {"latest"} and leader_has_said and not a_newer_missed_tick_waits(job, now)


def check_start(job, now):
    if job.missed and not job.begun and "all" not in job.catch_ups:
        require("latest" in job.catch_ups, "none runs no missed tick", job)
        if job.catch_ups == {"latest"}:
            require(not a_newer_missed_tick_waits(job, now), "latest runs only the newest missed tick", job)
    if job.schedule.overlap in ("allow", None) or job.exempt:
        return

    rivals = [other for other in others(job) if not other.ended]
    if not job.had_turn:
        under_way = [other for other in rivals if other.begun]
        require(not under_way, "one tick at a time", job, *under_way)
        for other in rivals:
            if other.kind != "backfill" and job.kind == "backfill":
                require(other.last_due > now, "a backfill makes way", job, other)
            elif other.kind != "backfill" or job.kind == "backfill":
                ahead = other.tick < job.tick and other.last_due <= job.first_due
                require(not ahead, "ticks wait their turn, oldest first", job, other)
        if job.live and job.overlaps == {"skip"}:
            met = [other for other in job.met if other.live and other.tick < job.tick]
            require(all(other.exempt or other.pruned for other in met), "skip skips", job, *met)
    running = [other for other in rivals if other.status == "running" and not other.exempt]
    require(not running, "one tick at a time", job, *running)


def check_loss(job, code, now):
    """The tick has been skipped, cancelled or asked to stop, and by no operator."""
    schedule = job.schedule
    if code == "MISSED":
        in_time = {other.tick for other in others(job) if other.kind in ("live", "catch-up") and not other.missed}
        newer = any(other.missed and other.tick > job.tick for other in others(job)) or any(
            job.tick < tick < now - schedule.grace for tick in schedule.owed - in_time
        )
        require(job.missed and not job.begun, "lateness within the grace costs no tick", job)
        require("none" in job.catch_ups or ("latest" in job.catch_ups and newer), "catch-up keeps its ticks", job)
    elif code == "OVERLAP":
        rivals = [
            other
            for other in others(job)
            if other.live and other.first_due <= now and other.code != "OVERLAP"
            if not other.ended or other.ended_at >= min(job.first_due, job.run_at)
        ]
        require("skip" in job.overlaps and not job.begun, "only skip skips", job)
        require(job.live and rivals, "only live ticks skip one another", job)
    elif code == "REPLACED":
        newer = [other for other in others(job) if other.live and other.tick > job.tick and other.first_due <= now]
        require("replace" in job.overlaps, "only replace replaces", job)
        require(job.live and newer, "only live ticks replace one another", job)
    else:
        stopped = schedule.paused or schedule.deleted
        require(code == "SCHEDULE_CHANGED" and stopped and job.run_at > now, "G2: a tick is skipped for a reason", job)


def check_judged(schedule, now):
    """A worker has just looked at all that is due."""
    due = contenders(schedule, now)
    for job in due:
        if job.waiting and not job.begun:
            require(job.catch_ups != {"none"}, "none runs no missed tick", job)
        if schedule.overlap == "replace" and job.live and job.overlaps == {"replace"}:
            older = [other for other in due if other.live and other.tick < job.tick and not other.stop]
            require(not older, "replace replaces", job, *older)


def check_backfill(schedule, asked, made, force):
    """`made` has the instants that it enqueued. Their jobs are not yet known to the schedule."""
    pruned = any(job.pruned for job in schedule.jobs)
    for tick in asked:
        earlier = [job for job in schedule.jobs if job.tick == tick]
        if force or (not pruned and all(job.ended and not job.runs for job in earlier)):
            require(tick in made, "a backfill fills every gap", tick)
        elif any(job.begun or not job.ended for job in earlier):
            require(tick not in made, "a backfill repeats no tick", tick, *earlier)

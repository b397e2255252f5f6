"""Reading jobs, and acting on them for an operator."""

_SUMMARY = """
    id, job_type, queue, status, priority, attempts, max_attempts, idempotency_key, org, schedule, scheduled_for,
    run_at, created_at, started_at, finished_at, locked_by, locked_until, error_code, error,
    case
        when status not in ('pending', 'failed') then null
        when held_for is not null then 'Held back by its concurrency limit for ' || held_for || '.'
        when gate = 'parked' and schedule is null then 'Waiting for the job that holds its key to end.'
        when gate = 'parked' then 'Waiting for an earlier tick to finish.'
        when exists (select from tickwell.paused_queues as p where p.queue = j.queue) then 'Its queue is paused.'
        when run_at <= now() and exists (
            select from tickwell.unhandled_job_types as u where u.job_type = j.job_type and u.queue = j.queue
        ) then 'No live worker of its queue has this job type.'
        else wait_reason
    end as waiting_for
"""

# The statement is planned with its values, so a filter that is null folds away. Naming a PL/pgSQL function
# here would rule out parallel scans even then.
_MATCHES = """
    (%(status)s::text[] is null or status = any (%(status)s::text[]))
    and (%(job_type)s::text is null or job_type = %(job_type)s)
    and (%(queue)s::text is null or queue = %(queue)s)
    and (%(org)s::text is null or org = %(org)s)
    and (%(error_code)s::text is null or error_code = %(error_code)s)
    and (%(schedule)s::text is null or schedule = %(schedule)s)
    and (%(idempotency_key)s::text is null or idempotency_key = %(idempotency_key)s)
    and (%(parent)s::bigint is null or id in (select child_id from tickwell.job_children where parent_id = %(parent)s))
    and (%(since)s::timestamptz is null or coalesce(finished_at, started_at, created_at) >= %(since)s)
    and (%(until)s::timestamptz is null or coalesce(finished_at, started_at, created_at) < %(until)s)
"""

# True of every match. It only spells out the partial indexes, so that the planner sees which ones can serve.
_ENDED_IN_WINDOW = """
    (%(since)s::timestamptz is null or finished_at >= %(since)s)
    and (%(until)s::timestamptz is null or finished_at < %(until)s)
"""
_IN_AN_INDEX = f"""(
    coalesce(%(status)s::text[] && '{{done,cancelled,skipped}}', true)
        and status in ('done', 'cancelled', 'skipped') and {_ENDED_IN_WINDOW}
    or coalesce('dead' = any (%(status)s::text[]), true) and status = 'dead' and {_ENDED_IN_WINDOW}
    or coalesce('running' = any (%(status)s::text[]), true) and status = 'running'
    or coalesce(%(status)s::text[] && '{{pending,failed}}', true) and (
        status in ('pending', 'failed') and held_for is null and (gate is null or gate = 'open')
        or held_for is not null
        or gate in ('overlap', 'turn') and finished_at is null
        or gate = 'parked' and finished_at is null
    )
)"""

_BEFORE = "(%(before)s::bigint is null or id < %(before)s)"
_PAGE = f"{_MATCHES} and {_BEFORE} order by id desc limit %(limit)s"

GET = f"""
    select {_SUMMARY}, payload, result, (options -> 'timeout')::float8 as timeout,
           (options -> 'debounce')::float8 as debounce, (options -> 'max_wait')::float8 as max_wait,
           case when schedule is null then start_by end as expires_at, coalesce(options -> 'meta', '{{}}') as meta,
           (select parent_id from tickwell.job_children where child_id = j.id
            order by not created, parent_id limit 1) as parent_id,
           (select coalesce(jsonb_object_agg(name, s.payload), '{{}}') from tickwell.job_signals as s
            where job_id = j.id and s.payload is not null) as signals
    from tickwell.job_queue as j where id = %s
"""
BY_IDS = f"select {_SUMMARY} from tickwell.job_queue as j where id = any (%(ids)s::bigint[])"
LIST = f"select {_SUMMARY} from tickwell.job_queue as j where {_PAGE}"

# Some filters have no index, since every job would pay for it. The planner then walks the primary key in the
# hope of early matches, and if they are few or old, that takes three times as long as one pass over the table.
# So look among the nearest rows first, and otherwise make that pass: `id + 0` rules the walk out.
LIST_NEAREST = f"""
    select {_SUMMARY} from (select * from tickwell.job_queue where {_BEFORE} order by id desc limit 10000) as j
    where {_PAGE}
"""
LIST_IN_ONE_PASS = f"""
    select {_SUMMARY} from tickwell.job_queue as j
    where id = any (array(
        select id from tickwell.job_queue where {_MATCHES} and {_IN_AN_INDEX} and {_BEFORE}
        order by id + 0 desc limit %(limit)s
    ))
    order by id desc
"""

LIST_IDS = f"select id from tickwell.job_queue where {_PAGE}"
COUNT = f"select count(*) from tickwell.job_queue where {_MATCHES}"

HISTORY = """
    select attempt, worker, started_at, finished_at, extract(epoch from finished_at - started_at)::float8 as duration,
           error_code, error, traceback
    from tickwell.job_attempts where job_id = %s order by run
"""

STEPS = """
    select name, kind, step.started_at, step.finished_at, until, value as result,
           coalesce(counts, '{}') as children, coalesce(failed[:10], '{}') as failed_children,
           case
               when step.finished_at is null and (j.finished_at is not null or (j.status = 'pending' and exists (
                   select from tickwell.job_steps as later where later.job_id = j.id and later.run > step.run
               ))) then 'left'
               when step.finished_at is null then 'waiting'
               when kind = 'signal' and value is null then 'timed_out'
               when failed is not null then 'failed'
               else 'done'
           end as status
    from tickwell.job_steps as step join tickwell.job_queue as j on j.id = job_id, lateral (
        with child as (
            select child_id, place, case
                when step.finished_at is not null and failure is null then 'done'
                else coalesce(failure ->> 0, (select status from tickwell.job_queue where id = child_id), 'deleted')
            end as status
            from tickwell.job_children as link where step.kind = 'gather' and parent_id = job_id and link.step = name
        )
        select (
            select jsonb_object_agg(status, count) from (select status, count(*) from child group by 1) as counted
        ) as counts, (
            select array_agg(child_id order by place) from child
            where status in ('dead', 'cancelled', 'skipped', 'deleted')
        ) as failed
    ) as progress
    where job_id = %s order by step.started_at, name
"""

# A job that was completed in its transaction keeps its lease until the handler's result is in.
OUTCOME = """
    select finished_at is not null and (locked_until is null or locked_until < now()), status, result, error_code, error
    from tickwell.job_queue where id = %s
"""

RETRY = "select tickwell.retry_jobs(%s::bigint[], %s, make_interval(secs => %s), %s)"
CANCEL = "select tickwell.cancel_jobs(%s::bigint[], %s)"
RESTART = "select tickwell.restart_jobs(%s::bigint[], make_interval(secs => %s), %s)"
SIGNAL = "select * from tickwell.add_signal(%s, %s, %s::text::jsonb)"

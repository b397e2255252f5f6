-- Claiming. On the way it applies the tick policies and the concurrency limits.
--
-- Nothing here waits for a lock. `claim_jobs` turns off the plans that scan the table, because statistics
-- on a queue are always stale, and the functions that it calls inherit that.

-- Waiting jobs stand in lanes, one for each job type, queue and priority. This hops from the tail of one
-- lane to the next, so its cost does not grow with the number of jobs.
--
-- Before a lane's head lie the dead entries of every job claimed since the last vacuum. A `bookmark` leaps over
-- them: a lane that has a due job from that time on is taken to begin there.
create or replace function tickwell.lanes(wanted_types text[], bookmark timestamptz default null)
returns table (job_type text, queue text, priority text, run_at timestamptz)
language sql stable as $$
    with recursive waiting as not materialized (
        select j.job_type, j.queue, j.priority, j.run_at from tickwell.job_queue as j
        where j.status in ('pending', 'failed') and j.held_for is null and (j.gate is null or j.gate = 'open')
    ),
    lane as (
        select tail.* from unnest(wanted_types) as wanted (job_type), lateral (
            select * from waiting as j where j.job_type = wanted.job_type
            order by j.queue desc, j.priority desc, j.run_at desc limit 1
        ) as tail
        union all
        select tail.* from lane, lateral (
            (
                select * from waiting as j
                where j.job_type = lane.job_type and j.queue = lane.queue and j.priority < lane.priority
                order by j.priority desc, j.run_at desc limit 1
            ) union all (
                select * from waiting as j where j.job_type = lane.job_type and j.queue < lane.queue
                order by j.queue desc, j.priority desc, j.run_at desc limit 1
            )
            limit 1
        ) as tail
    )
    select job_type::text, queue::text, priority::text, head.run_at from lane, lateral (
        (
            select j.run_at from waiting as j
            where j.job_type = lane.job_type and j.queue = lane.queue and j.priority = lane.priority
                and j.run_at between bookmark and now()
            order by j.run_at limit 1
        ) union all (
            select j.run_at from waiting as j
            where j.job_type = lane.job_type and j.queue = lane.queue and j.priority = lane.priority
            order by j.run_at limit 1
        )
        limit 1
    ) as head
$$;

create or replace function tickwell.pick_from_lane(
    type_name text, queue_name text, lane_priority text, since timestamptz, now timestamptz, slots int
) returns bigint[]
language plpgsql as $$
begin
    return array(
        select id from tickwell.job_queue
        where job_type = type_name collate "C" and queue = queue_name collate "C" and priority = lane_priority collate "C"
            and run_at between since and now
            and status in ('pending', 'failed') and held_for is null and (gate is null or gate = 'open')
            and (start_by is null or start_by >= now)
        order by run_at, id limit slots for update skip locked
    );
end $$;


-- Claims up to `slots` due jobs: higher priorities first, then the lane whose head has waited longest.
-- `job_types` maps each type to its `max_attempts` and, if it has any, its `limits`; null `queues` means all.
-- A last row without an id says in `wait` how many seconds remain until there may be more to do, and gives
-- a bookmark for the next claim: the head of the oldest lane, in Unix seconds.
create or replace function tickwell.claim_jobs(
    worker text, lease interval, job_types jsonb, queues text[], slots int, bookmark float8 default null
)
returns table (
    job_id bigint, run int, attempt int, budget int, crash_count int, type_name text, queue_name text, payload_json text,
    key text, schedule_name text, tick timestamptz, owner text, gated boolean, trace text, wait float8,
    next_bookmark float8
)
language plpgsql
set enable_seqscan = off set enable_bitmapscan = off set jit = off set plan_cache_mode = force_generic_plan
as $$
declare
    now timestamptz := clock_timestamp();
    names text[] := array(select jsonb_object_keys(job_types));
    any_missed boolean;
    next_gate timestamptz;
    any_held boolean;
    next_due timestamptz;
    lane record;
    picked record;
    ids bigint[];
    default_budget int;
    oldest timestamptz;
begin
    -- With nothing due, a claim on a demoted server would succeed, and the worker would stay there.
    if current_setting('transaction_read_only')::boolean then
        raise read_only_sql_transaction using message = 'the server is read-only';
    end if;

    select (select true from tickwell.job_queue where start_by < now and start_by < 'infinity' order by start_by limit 1),
           (select min(run_at) from tickwell.job_queue where gate in ('overlap', 'turn') and finished_at is null),
           (select true from tickwell.job_queue where held_for is not null order by job_type, held_for limit 1)
    into any_missed, next_gate, any_held;

    if any_missed then
        perform tickwell.judge_missed_ticks(now);
        next_due := now + interval '10 ms';
    end if;
    if next_gate <= now then
        perform tickwell.judge_overlap(now);
        select min(run_at) into next_gate from tickwell.job_queue where gate in ('overlap', 'turn') and finished_at is null;
    end if;
    next_due := least(next_due, case when next_gate <= now then now + interval '10 ms' else next_gate end);
    if any_held and slots > 0 then
        perform tickwell.release_held_jobs(name, coalesce(job_types -> name -> 'limits' -> 'per', '{}'))
        from unnest(names) as name;
    end if;

    for lane in
        select l.*, min(l.run_at) over () as oldest_head from tickwell.lanes(names, to_timestamp(bookmark)) as l
        where slots > 0 and (queues is null or l.queue = any (queues))
            and not exists (select from tickwell.paused_queues as p where p.queue = l.queue collate "C")
        order by tickwell.priority_rank(l.priority), l.run_at
    loop
        oldest := lane.oldest_head;
        if lane.run_at > now then
            next_due := least(next_due, lane.run_at);
            continue;
        end if;

        if job_types -> lane.job_type ? 'limits' then
            picked := tickwell.pick_within_limits(
                lane.job_type, lane.queue, lane.priority, job_types -> lane.job_type -> 'limits', slots, now
            );
            ids := picked.ids;
            next_due := least(next_due, picked.look_again);
        else
            -- Starting at the head spares a second walk over the dead entries before it.
            ids := tickwell.pick_from_lane(lane.job_type, lane.queue, lane.priority, lane.run_at, now, slots);
            -- A lane is never left, for a lower one or for sleep, with a due job hidden before the bookmark.
            if cardinality(ids) < slots and lane.run_at >= to_timestamp(bookmark) then
                ids := tickwell.pick_from_lane(lane.job_type, lane.queue, lane.priority, '-infinity', now, slots);
            end if;
        end if;

        if ids <> '{}' then
            default_budget := job_types -> lane.job_type -> 'max_attempts';
            return query
            update tickwell.job_queue
            set status = 'running', attempts = attempts + 1, runs = runs + 1, locked_by = worker, locked_until = now + lease,
                started_at = now, start_by = null, wait_reason = null, max_attempts = coalesce(max_attempts, default_budget)
            where id = any (ids)
            returning id, runs, attempts, max_attempts, crashes, job_type::text, queue::text, payload::text,
                idempotency_key::text, schedule::text, scheduled_for, org::text, gate is not null, traceparent,
                null::float8, null::float8;
            slots := slots - cardinality(ids);
            exit when slots = 0;
        end if;

        next_due := least(next_due, (
            select run_at from tickwell.job_queue
            where job_type = lane.job_type and queue = lane.queue and priority = lane.priority and run_at > now
                and status in ('pending', 'failed') and held_for is null and (gate is null or gate = 'open')
            order by run_at limit 1
        ));
    end loop;

    wait := extract(epoch from next_due) - extract(epoch from clock_timestamp());
    next_bookmark := extract(epoch from oldest);
    return next;
end $$;

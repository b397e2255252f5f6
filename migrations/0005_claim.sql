-- Claiming, and what is judged on the way: missed ticks, overlap, and concurrency limits.
--
-- Nothing here waits for a lock. `claim_jobs` turns off the plans that scan the table, because statistics
-- on a queue are always stale, and the functions that it calls inherit that.

-- Waiting jobs stand in lanes, one for each job type, queue and priority. This hops from the head of one
-- lane to the next, so its cost does not grow with the number of jobs.
create function tickwell.lanes(wanted_types text[])
returns table (job_type text, queue text, priority text, run_at timestamptz)
language sql stable as $$
    with recursive lane as (
        select head.* from unnest(wanted_types) as wanted (job_type), lateral (
            select j.job_type, j.queue, j.priority, j.run_at from tickwell.job_queue as j
            where j.job_type = wanted.job_type
                and j.status in ('pending', 'failed') and j.held_for is null and (j.gate is null or j.gate = 'open')
            order by j.queue, j.priority, j.run_at limit 1
        ) as head
        union all
        select head.* from lane, lateral (
            (
                select j.job_type, j.queue, j.priority, j.run_at from tickwell.job_queue as j
                where j.job_type = lane.job_type and j.queue = lane.queue and j.priority > lane.priority
                    and j.status in ('pending', 'failed') and j.held_for is null and (j.gate is null or j.gate = 'open')
                order by j.priority, j.run_at limit 1
            ) union all (
                select j.job_type, j.queue, j.priority, j.run_at from tickwell.job_queue as j
                where j.job_type = lane.job_type and j.queue > lane.queue
                    and j.status in ('pending', 'failed') and j.held_for is null and (j.gate is null or j.gate = 'open')
                order by j.queue, j.priority, j.run_at limit 1
            )
            limit 1
        ) as head
    )
    select job_type::text, queue::text, priority::text, run_at from lane
$$;


-- Ends waiting jobs now, and asks the workers of running ones to stop them. The caller holds the row locks.
create function tickwell.cancel_locked_jobs(ids bigint[], code text, reason text) returns void
language plpgsql as $$
begin
    update tickwell.job_queue set cancel_code = code where id = any (ids) and locked_by is not null and finished_at is null;
    if found then
        perform pg_notify('tickwell_cancels', '');
    end if;
    update tickwell.job_queue
    set status = 'cancelled', finished_at = clock_timestamp(), error_code = code, error = reason,
        start_by = null, held_for = null, wait_reason = null
    where id = any (ids) and locked_by is null and finished_at is null;
end $$;

-- Sends a schedule's first parked tick back to be judged, if none of its ticks is under way.
create function tickwell.pass_turn(name text) returns void
language plpgsql as $$
begin
    update tickwell.job_queue set gate = 'turn'
    where id = (
        select id from tickwell.job_queue where gate = 'parked' and schedule = name and finished_at is null
        order by scheduled_for, id limit 1 for update skip locked
    ) and not exists (select from tickwell.job_queue where gate = 'open' and schedule = name and finished_at is null);
    if found then
        perform tickwell.wake_workers();
    end if;
end $$;

-- Applies the overlap policy to ticks that have come due. One judge at a time, for the whole cluster.
create function tickwell.judge_overlap(now timestamptz) returns void
language plpgsql as $$
declare
    tick record;
    policy text;
    rivals bigint[];
    locked bigint[];
    waits boolean;
begin
    if not pg_try_advisory_xact_lock(hashtext('tickwell.overlap'), 0) then
        return;
    end if;
    for tick in
        select id, schedule, scheduled_for, run_at, queue, gate from tickwell.job_queue
        where gate in ('overlap', 'turn') and finished_at is null and run_at <= now
        order by run_at, id limit 1000 for update skip locked
    loop
        policy := coalesce((select overlap from tickwell.schedules where name = tick.schedule), 'allow');
        if tick.gate = 'turn' and policy <> 'allow' then
            policy := 'queue';
        end if;

        if policy = 'replace' then
            rivals := array(
                select id from tickwell.job_queue
                where gate in ('parked', 'open') and schedule = tick.schedule and finished_at is null
            );
            locked := array(select id from tickwell.job_queue where id = any (rivals) for update skip locked);
            -- A rival is being written just now; judge this tick at the next claim.
            exit when cardinality(locked) < cardinality(rivals);
            perform tickwell.cancel_locked_jobs(locked, 'REPLACED', 'A later tick came due; overlap is replace.');
        end if;

        waits := policy <> 'allow' and (
            exists (select from tickwell.job_queue where gate = 'open' and schedule = tick.schedule and finished_at is null)
            or exists (
                select from tickwell.job_queue
                where gate = 'parked' and schedule = tick.schedule and finished_at is null
                    and (scheduled_for, id) < (tick.scheduled_for, tick.id)
            )
        );

        -- The run that was under way when this tick came due may have ended since.
        if policy = 'skip' and (waits or tick.run_at < (
            select finished_at from tickwell.job_queue
            where schedule = tick.schedule and scheduled_for < tick.scheduled_for and runs > 0
            order by scheduled_for desc limit 1
        )) then
            update tickwell.job_queue
            set status = 'skipped', finished_at = now, start_by = null, error_code = 'OVERLAP',
                error = 'An earlier tick had not finished; overlap is skip.'
            where id = tick.id;
        else
            update tickwell.job_queue set gate = case when waits then 'parked' else 'open' end where id = tick.id;
            if not waits then
                perform tickwell.wake_workers(tick.queue);
            end if;
        end if;
    end loop;
end $$;


-- Folds a schedule's latest run of missed ticks into one row once it is longer than a hundred.
create function tickwell.fold_missed_ticks(name text, newest timestamptz) returns void
language plpgsql as $$
declare
    gap record;
begin
    select array_agg(id order by scheduled_for) as ids, min(scheduled_for) as first_tick,
           max(coalesce((result ->> 'to')::timestamptz, scheduled_for)) as last_tick,
           sum(coalesce((result ->> 'count')::bigint, 1)) as count
    into gap
    from (
        select id, scheduled_for, result from tickwell.job_queue
        where schedule = name and scheduled_for <= newest and scheduled_for > coalesce((
            select scheduled_for from tickwell.job_queue
            where schedule = name and scheduled_for <= newest and (status, error_code) is distinct from ('skipped', 'MISSED')
            order by scheduled_for desc limit 1
        ), '-infinity') and (status, error_code) is not distinct from ('skipped', 'MISSED')
        for update skip locked
    ) as missed;

    if gap.count > 100 and cardinality(gap.ids) > 1 then
        perform tickwell.note_counted_ticks(gap.ids);
        delete from tickwell.job_queue where id = any (gap.ids[2:]);
        update tickwell.job_queue
        set finished_at = clock_timestamp(), result = jsonb_build_object(
            'from', tickwell.utc_text(gap.first_tick), 'to', tickwell.utc_text(gap.last_tick), 'count', gap.count
        )
        where id = gap.ids[1];
    end if;
end $$;

-- Applies the catch-up policy to ticks that were expanded but have not started within their grace.
create function tickwell.judge_missed_ticks(now timestamptz) returns void
language plpgsql as $$
declare
    missed record;
    policy text;
    skipped bigint[];
    newest_skipped timestamptz;
begin
    if not pg_try_advisory_xact_lock(hashtext('tickwell.missed'), 0) then
        return;
    end if;
    for missed in
        select schedule, array_agg(id order by scheduled_for desc) as ids, max(scheduled_for) as newest
        from (
            select id, schedule, scheduled_for from tickwell.job_queue
            where start_by < now and start_by < 'infinity' order by start_by limit 1000 for update skip locked
        ) as late
        group by schedule
    loop
        policy := coalesce((select catch_up from tickwell.schedules where name = missed.schedule), 'latest');
        if policy = 'all' then
            update tickwell.job_queue set start_by = null where id = any (missed.ids);
            continue;
        end if;

        skipped := missed.ids || array(
            select id from tickwell.job_queue where start_by = 'infinity' and schedule = missed.schedule
            for update skip locked
        );
        -- A newer missed tick may lie beyond this batch.
        if policy = 'latest' and not exists (
            select from tickwell.job_queue
            where schedule = missed.schedule and scheduled_for > missed.newest and coalesce(start_by < now, false)
        ) then
            update tickwell.job_queue set start_by = 'infinity' where id = skipped[1];
            skipped := skipped[2:];
        end if;

        with ended as (
            update tickwell.job_queue
            set status = 'skipped', finished_at = now, start_by = null, held_for = null, error_code = 'MISSED',
                error = format('No worker started it within the grace; catch_up is %s.', policy)
            where id = any (skipped)
            returning scheduled_for
        )
        select max(scheduled_for) into newest_skipped from ended;
        if newest_skipped is not null then
            perform tickwell.fold_missed_ticks(missed.schedule, newest_skipped), tickwell.pass_turn(missed.schedule);
        end if;
    end loop;
end $$;


-- The concurrency keys that a job occupies, with the limit of each. `per` maps `org`, or a field of the
-- payload, to a limit. Jobs that lack the field share one key.
create function tickwell.concurrency_keys(per jsonb, payload jsonb, org text) returns table (key text, most int)
language sql stable as $$
    select rule.key || '=' || case when length(owner) > 100 then md5(owner) else owner end, rule.value::int
    from jsonb_each(per) as rule,
        coalesce(case when rule.key = 'org' then coalesce(org, payload ->> 'org') else payload ->> rule.key end, '') as owner
$$;

create function tickwell.keys_in_use(wanted_type text, per jsonb) returns jsonb
language plpgsql as $$
begin
    return (
        select coalesce(jsonb_object_agg(key, count), '{}') from (
            select occupied.key, count(*)
            from tickwell.job_queue as j, tickwell.concurrency_keys(per, j.payload, j.org) as occupied
            where j.status = 'running' and j.job_type = wanted_type
            group by occupied.key
        ) as counted
    );
end $$;

-- Puts held jobs back in line as far as their keys have room. Costs a probe for each key, not each job.
create function tickwell.release_held_jobs(wanted_type text, per jsonb) returns void
language plpgsql as $$
declare
    key text := '';
    in_use jsonb;
    room int;
begin
    loop
        select held_for into key from tickwell.job_queue
        where job_type = wanted_type and held_for > key order by held_for limit 1;
        exit when not found;
        in_use := coalesce(in_use, tickwell.keys_in_use(wanted_type, per));
        -- A limit that the code no longer declares holds nothing back.
        room := coalesce((per ->> split_part(key, '=', 1))::int - coalesce((in_use ->> key)::int, 0), 1000);
        if room > 0 then
            update tickwell.job_queue set held_for = null
            where id = any (array(
                select id from tickwell.job_queue where job_type = wanted_type and held_for = key
                order by tickwell.priority_rank(priority), run_at, id limit room for update skip locked
            ));
        end if;
    end loop;
end $$;

-- Picks from a lane what its job type's limits allow. A job whose key is full steps out of line, so that
-- the next claim need not look at it again. `look_again` is set if the answer may soon be different.
create function tickwell.pick_within_limits(
    wanted_type text, wanted_queue text, wanted_priority text, limits jsonb, slots int, now timestamptz,
    out ids bigint[], out look_again timestamptz
)
language plpgsql as $$
declare
    per jsonb := coalesce(limits -> 'per', '{}');
    in_use jsonb;
    job record;
    full_key text;
    held int := 0;
begin
    ids := '{}';
    -- Held until commit, so whoever counts next sees this claim.
    if not pg_try_advisory_xact_lock(hashtext('tickwell.limit'), hashtext(wanted_type)) then
        look_again := now + interval '10 ms';
        return;
    end if;
    if limits ? 'total' then
        select least(slots, (limits ->> 'total')::int - count(*)) into slots
        from tickwell.job_queue where status = 'running' and job_type = wanted_type;
    end if;
    if slots <= 0 then
        return;
    end if;

    in_use := tickwell.keys_in_use(wanted_type, per);
    for job in
        select id, payload, org from tickwell.job_queue
        where job_type = wanted_type and queue = wanted_queue and priority = wanted_priority and run_at <= now
            and status in ('pending', 'failed') and held_for is null and (gate is null or gate = 'open')
            and (start_by is null or start_by >= now)
        order by run_at, id limit slots + case when per = '{}' then 0 else 1000 end for update skip locked
    loop
        select key into full_key from tickwell.concurrency_keys(per, job.payload, job.org)
        where (in_use ->> key)::int >= most limit 1;
        if found then
            update tickwell.job_queue set held_for = full_key where id = job.id;
            held := held + 1;
            -- The key's holder may be finishing just now, and would not see this job step out.
            look_again := case when held < 1000 then now + interval '50 ms' else now end;
        else
            ids := ids || job.id;
            exit when cardinality(ids) = slots;
            select in_use || coalesce(jsonb_object_agg(key, coalesce((in_use ->> key)::int, 0) + 1), '{}') into in_use
            from tickwell.concurrency_keys(per, job.payload, job.org);
        end if;
    end loop;
end $$;


-- Claims up to `slots` due jobs: higher priorities first, then the lane whose head has waited longest.
-- `job_types` maps each type to its `max_attempts` and, if it has any, its `limits`; null `queues` means all.
-- A last row without an id says in `wait` how many seconds remain until there may be more to do.
create function tickwell.claim_jobs(worker text, lease interval, job_types jsonb, queues text[], slots int)
returns table (
    job_id bigint, run int, attempt int, budget int, crash_count int, type_name text, queue_name text, payload_json text,
    key text, schedule_name text, tick timestamptz, owner text, gated boolean, trace text, wait float8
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
        select * from tickwell.lanes(names) as l
        where slots > 0 and (queues is null or l.queue = any (queues))
            and not exists (select from tickwell.paused_queues as p where p.queue = l.queue collate "C")
        order by tickwell.priority_rank(l.priority), l.run_at
    loop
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
            ids := array(
                select id from tickwell.job_queue
                where job_type = lane.job_type and queue = lane.queue and priority = lane.priority
                    and run_at between lane.run_at and now
                    and status in ('pending', 'failed') and held_for is null and (gate is null or gate = 'open')
                    and (start_by is null or start_by >= now)
                order by run_at, id limit slots for update skip locked
            );
        end if;

        if ids <> '{}' then
            default_budget := job_types -> lane.job_type -> 'max_attempts';
            return query
            update tickwell.job_queue
            set status = 'running', attempts = attempts + 1, runs = runs + 1, locked_by = worker, locked_until = now + lease,
                started_at = now, start_by = null, wait_reason = null, max_attempts = coalesce(max_attempts, default_budget)
            where id = any (ids)
            returning id, runs, attempts, max_attempts, crashes, job_type::text, queue::text, payload::text,
                idempotency_key::text, schedule::text, scheduled_for, org::text, gate is not null, traceparent, null::float8;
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
    return next;
end $$;

-- Claiming. The worker surveys the lanes and decides whose turn it is; a claim visits only those.
--
-- Nothing here waits for a lock. The plans that scan the table or sort a lane are turned off, because statistics on a
-- queue are always stale, and the functions that a claim calls inherit that.

-- Visits lanes that have rules. Returns the jobs that it picked, and a note for each visit.
create or replace function tickwell.visit_by_rules(
    job_types jsonb, visits jsonb, now timestamptz, out ids bigint[], out notes json[]
)
language plpgsql as $$
declare
    visit record;
    picked record;
begin
    ids := '{}';
    for visit in
        select * from jsonb_populate_recordset(null::tickwell.visit, visits) as v
        where not exists (select from tickwell.paused_queues as p where p.queue = v.queue)
    loop
        picked := tickwell.pick_by_rules(
            row(visit.job_type, visit.queue, visit.priority, visit.live), job_types -> visit.job_type, visit.slots,
            now, ids, to_timestamp(visit.since), visit.since_id, visit.memory
        );
        ids := ids || picked.ids;
        notes := notes || json_build_array(
            visit.job_type, visit.queue, visit.priority, visit.live, extract(epoch from picked.since), picked.since_id,
            extract(epoch from picked.again), picked.memory, picked.obstacle
        );
    end loop;
end $$;

-- When the visited lanes have their next jobs. It is null for a lane whose queue is paused.
create or replace function tickwell.next_due(visits jsonb, now timestamptz) returns json
language plpgsql as $$
begin
    return (
        select json_agg(json_build_array(v.job_type, v.queue, v.priority, v.live, extract(epoch from next.run_at)))
        from jsonb_populate_recordset(null::tickwell.visit, visits) as v, lateral (
            (select null::timestamptz as run_at from tickwell.paused_queues as p where p.queue = v.queue)
            union all
            (
                select j.run_at from tickwell.jobs_in_line as j
                where (j.job_type, j.queue, j.priority, j.live) = (v.job_type, v.queue, v.priority, v.live)
                    and j.run_at > now and j.run_at < 'infinity'
                order by j.run_at limit 1
            )
            limit 1
        ) as next
    );
end $$;

-- Writes the successes of first runs, and then claims, all in one commit. It is called for every few jobs, and each
-- statement and expression in it costs about as much as a job does.
--
-- `plain` and `ruled` are lists of `tickwell.visit`, or null, and ask for `slots` jobs in all. `job_types` maps each
-- visited type to its `max_attempts`, and to its `limits` and `fair` if it has them.
--
-- The last row has no job. Its `due_at` is the clock, and its `run` counts the successes that were written. Its
-- `payload_json` has the notes of the ruled visits and, if slots are left, when the visited lanes have their next jobs.
-- A lone plain visit that found something spares its jobs the wait for that, and will be repeated.
create or replace function tickwell.take_jobs(
    worker text, lease interval, job_types jsonb, plain jsonb, ruled jsonb, slots int, done_ids bigint[], results jsonb
)
returns table (
    job_id bigint, run int, attempt int, budget int, crash_count int, type_name text, queue_name text,
    payload_json text, key text, schedule_name text, tick timestamptz, owner_name text, gated boolean, trace text,
    rank text, is_live boolean, options_json text, due_at float8
)
language plpgsql
set enable_seqscan = off set enable_bitmapscan = off set jit = off set enable_sort = off
set plan_cache_mode = force_generic_plan
-- An outcome whose row is locked fails the claim at once, and the worker writes it apart.
set lock_timeout = '50ms'
as $$
declare
    now timestamptz := clock_timestamp();
    picked bigint[];
    notes json[];
    taken int;
begin
    if done_ids is not null then
        run := tickwell.mark_done(worker, done_ids, 1, results);
    end if;

    if slots > 0 then
        if ruled is not null then
            select * into picked, notes from tickwell.visit_by_rules(job_types, ruled, now);
        end if;
        return query
        update tickwell.job_queue
        set status = 'running', attempts = attempts + 1, runs = runs + 1, locked_by = worker,
            locked_until = now + lease, started_at = now, start_by = null, held_for = null, fair_owner = null,
            wait_reason = null,
            -- A kept tick that comes back unstarted is judged again: a newer one may have been missed meanwhile.
            claimed_start_by = case when start_by = 'infinity' then now else start_by end,
            max_attempts = coalesce(max_attempts, (job_types -> job_type -> 'max_attempts')::int)
        where id = any (picked || array(
            select due.id from jsonb_populate_recordset(null::tickwell.visit, plain) as v, lateral (
                -- Starting at a position spares a walk over the dead entries before it.
                select j.id from tickwell.jobs_in_line as j
                where (j.job_type, j.queue, j.priority, j.live) = (v.job_type, v.queue, v.priority, v.live)
                    and (j.run_at, j.id) >= (to_timestamp(v.since), v.since_id) and j.run_at <= now
                    and tickwell.may_start(j.start_by, j.schedule, j.scheduled_for, now)
                order by j.run_at, j.id limit v.slots for no key update skip locked
            ) as due
            where v.queue <> all (array(select p.queue::text from tickwell.paused_queues as p))
        ))
        returning id, runs, attempts, max_attempts, crashes, job_type::text, queue::text, payload::text,
            idempotency_key::text, schedule::text, scheduled_for, org::text, gate is not null, traceparent,
            priority::text, schedule is not null and tick_kind is null, options::text, date_part('epoch', run_at);
        get diagnostics taken = row_count;
        if taken = 0 or notes is not null or (taken < slots and plain -> 1 is not null) then
            payload_json := json_build_array(
                notes, case when taken < slots then tickwell.next_due(coalesce(plain || ruled, plain, ruled), now) end
            );
        end if;
    elsif done_ids is null then
        perform tickwell.require_primary();
    end if;
    due_at := date_part('epoch', clock_timestamp());
    return next;
end $$;

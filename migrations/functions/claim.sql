-- Claiming. The worker surveys the lanes and decides whose turn it is; a claim visits only those.
--
-- Nothing here waits for a lock. The plans that scan the table are turned off, because statistics on a queue are
-- always stale, and the functions that a claim calls inherit that.

-- Locks the first due jobs from a position on, and says when the first and the last were due. Starting at a position
-- spares a walk over the dead entries before it.
create or replace function tickwell.due_in_lane(
    lane tickwell.lane, since timestamptz, since_id bigint, now timestamptz, slots int,
    out ids bigint[], out first_at timestamptz, out last_at timestamptz
)
language plpgsql as $$
begin
    select coalesce(array_agg(id), '{}'), min(run_at), max(run_at) into ids, first_at, last_at from (
        select id, run_at from tickwell.jobs_in_line
        where (job_type, queue, priority, live) = (lane.job_type, lane.queue, lane.priority, lane.live)
            and (run_at, id) >= (since, since_id) and run_at <= now and tickwell.may_start(start_by, schedule, scheduled_for, now)
        order by run_at, id limit slots for no key update skip locked
    ) as due;
end $$;

-- An outcome whose row is locked fails the claim at once, and the worker writes it apart.
create or replace function tickwell.mark_done_at_once(worker text, ids bigint[], runs int[], results jsonb) returns bigint[]
language plpgsql set lock_timeout = '50ms' as $$
begin
    return tickwell.mark_done(worker, ids, runs, results);
end $$;

-- Writes successes as `mark_done` does, and then claims, all in one commit.
--
-- `job_types` maps each visited type to its `max_attempts`, and to its `limits` and `fair` if it has them. A visit is
-- `[job_type, queue, priority, live, slots, since, since_id, memory]`, where the last is null for a plain lane.
--
-- The last row has only `report`: the clock, the refused outcomes, and for each visit how many jobs it took, the
-- position to go on from, when there may be more, its memory, and the obstacle that `pick_by_rules` met.
create or replace function tickwell.take_jobs(
    worker text, lease interval, job_types jsonb, visits jsonb, done_ids bigint[], done_runs int[], results jsonb
)
returns table (
    job_id bigint, run int, attempt int, budget int, crash_count int, type_name text, queue_name text, payload_json text,
    key text, schedule_name text, tick timestamptz, owner_name text, gated boolean, trace text, rank text, is_live boolean,
    options_json text, report text
)
language plpgsql
set enable_seqscan = off set enable_bitmapscan = off set jit = off set plan_cache_mode = force_generic_plan
set extra_float_digits = 1
as $$
declare
    now timestamptz := clock_timestamp();
    refused bigint[];
    visit jsonb;
    lane tickwell.lane;
    slots int;
    since timestamptz;
    since_id bigint;
    paused text[];
    due record;
    memory jsonb;
    obstacle text;
    ids bigint[];
    taken bigint[] := '{}';
    again timestamptz;
    notes json[] := '{}';
begin
    if done_ids <> '{}' then
        refused := tickwell.mark_done_at_once(worker, done_ids, done_runs, results);
    end if;
    if visits <> '[]' then
        paused := array(select queue from tickwell.paused_queues);
    elsif done_ids = '{}' then
        perform tickwell.require_primary();
    end if;

    for place in 0 .. jsonb_array_length(visits) - 1 loop
        visit := visits -> place;
        lane := row(visit ->> 0, visit ->> 1, visit ->> 2, (visit -> 3)::int);
        slots := visit -> 4;
        since := to_timestamp((visit -> 5)::float8);
        since_id := visit -> 6;
        ids := '{}';
        again := null;
        memory := null;
        obstacle := null;
        if lane.queue = any (paused) then
            slots := null;
        elsif visit -> 7 = 'null' then
            due := tickwell.due_in_lane(lane, since, since_id, now, slots);
            ids := due.ids;
            if ids <> '{}' then
                since := due.last_at;
                since_id := ids[cardinality(ids)];
            end if;
        else
            select * into since, since_id, memory, ids, again, obstacle
            from tickwell.pick_by_rules(lane, job_types -> lane.job_type, slots, now, taken, since, since_id, visit -> 7);
        end if;

        taken := taken || ids;
        if cardinality(ids) = slots then
            again := now;
        elsif slots is not null then
            again := least(again, (
                select run_at from tickwell.jobs_in_line
                where (job_type, queue, priority, live) = (lane.job_type, lane.queue, lane.priority, lane.live) and run_at > now
                order by run_at limit 1
            ));
        end if;
        notes := notes || json_build_array(cardinality(ids), date_part('epoch', since), since_id, date_part('epoch', again), memory, obstacle);
    end loop;

    if taken <> '{}' then
        return query
        update tickwell.job_queue
        set status = 'running', attempts = attempts + 1, runs = runs + 1, locked_by = worker, locked_until = now + lease,
            started_at = now, claimed_start_by = start_by, start_by = null, held_for = null, fair_owner = null, wait_reason = null,
            max_attempts = coalesce(max_attempts, (job_types -> job_type -> 'max_attempts')::int)
        where id = any (taken)
        returning id, runs, attempts, max_attempts, crashes, job_type::text, queue::text, payload::text,
            idempotency_key::text, schedule::text, scheduled_for, org::text, gate is not null, traceparent, priority::text,
            schedule is not null and tick_kind is null, options::text, null::text;
    end if;
    report := json_build_array(date_part('epoch', clock_timestamp()), refused, notes);
    return next;
end $$;

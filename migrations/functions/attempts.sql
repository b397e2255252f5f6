-- An attempt's life after the claim: renewal, outcome, and reclaim.
--
-- The fence is `locked_by = worker and runs = run`. It leaves `status` out on purpose: naming it would let
-- the planner choose the index of running jobs over the primary key.

-- Ends the open `job.transaction()` of every attempt that is over, so that its locks cannot outlive it.
create or replace function tickwell.evict_stale_transactions() returns void
language plpgsql as $$
begin
    perform pg_terminate_backend(session.pid)
    from pg_stat_activity as session,
        regexp_match(session.application_name, '^tickwell-job ([0-9]{1,18})[.]([0-9]{1,9})$') as attempt
    where session.datname = current_database() and session.usename = session_user and attempt is not null
        and session.xact_start is not null
        and not coalesce((
            select runs = attempt[2]::int and locked_until > clock_timestamp()
            from tickwell.job_queue where id = attempt[1]::bigint
        ), false);
end $$;

-- Ends an attempt that did not succeed. The verdict is 'retry', 'dead', or 'release', which gives the
-- attempt back. Returns the job's new status, or null if the attempt is no longer the current one.
create or replace function tickwell.end_attempt(
    worker text, job_id bigint, run int, verdict text, code text, message text, traceback text, delay float8
) returns text
language plpgsql as $$
declare
    now timestamptz;
    job tickwell.job_queue;
    new_status text;
begin
    select * into job from tickwell.job_queue where id = job_id and locked_by = worker and runs = run for update;
    if not found then
        return null;
    elsif job.status = 'done' then
        -- Its transaction has committed, and nothing that the handler did afterwards undoes that.
        update tickwell.job_queue set locked_until = null where id = job_id;
        return 'done';
    end if;

    now := clock_timestamp();
    new_status := case
        when job.cancel_code is not null then 'cancelled'
        when verdict = 'release' then 'pending'
        when verdict = 'dead' or job.attempts >= job.max_attempts then 'dead'
        else 'failed'
    end;
    if code is not null then
        insert into tickwell.failed_attempts
        values (job_id, run, job.attempts, job.started_at, now, job.job_type, job.queue, worker, code, message, traceback);
    end if;

    update tickwell.job_queue
    set status = new_status, locked_by = null, locked_until = null, overdue_since = null, cancel_code = null,
        attempts = attempts - (verdict = 'release')::int,
        crashes = crashes + (code is not distinct from 'JOB_LOCK_TIMEOUT_RECLAIMED')::int,
        finished_at = case when new_status in ('dead', 'cancelled') then now end,
        run_at = case when new_status in ('pending', 'failed') and delay is not null then now + make_interval(secs => delay) else run_at end,
        wait_reason = case when new_status = 'pending' then message end,
        error_code = case when new_status = 'pending' then error_code else coalesce(cancel_code, code) end,
        error = case when new_status = 'pending' then error else message end
    where id = job_id;

    if job.gate is not null then
        perform tickwell.pass_turn(job.schedule);
    end if;
    -- Other workers sleep until the time that they last heard of, and this one may be leaving.
    if new_status in ('pending', 'failed') and coalesce(delay, 0) < 31 and (verdict <> 'release' or delay is null) then
        perform tickwell.wake_workers(job.queue);
    end if;
    return new_status;
end $$;

-- Writes a batch of outcomes; sending one again after a lost reply is harmless. Successes come as `ids` and
-- `runs`, with `results` by `id.run`; `others` are arguments for `end_attempt`. Returns the new status of each
-- of the others, and a null status for every outcome that was refused.
create or replace function tickwell.finish_jobs(worker text, ids bigint[], runs int[], results jsonb, others jsonb)
returns table (job_id bigint, run int, new_status text)
language plpgsql
set enable_seqscan = off set enable_bitmapscan = off set jit = off set plan_cache_mode = force_generic_plan
set lock_timeout = '2s'
as $$
declare
    now timestamptz := clock_timestamp();
    batch record;
    written int;
    gated text[];
begin
    -- Grouping by run spares a join. Nearly always there is one group.
    for batch in select o.run, array_agg(o.id) as ids from unnest(ids, runs) as o (id, run) group by o.run loop
        with done as (
            update tickwell.job_queue as j
            set status = 'done', finished_at = coalesce(j.finished_at, now), locked_until = null, cancel_code = null,
                result = case when results is not null then results -> (j.id || '.' || j.runs) end,
                error_code = null, error = null
            where j.id = any (batch.ids) and j.locked_by = worker and j.runs = batch.run
            returning j.schedule, j.gate
        )
        select count(*), array_agg(schedule::text) filter (where gate is not null) into written, gated from done;

        if gated is not null then
            perform tickwell.pass_turn(name) from unnest(gated) as name;
        end if;
        if written < cardinality(batch.ids) then
            return query
            select sent.id, batch.run, null::text from unnest(batch.ids) as sent (id)
            where (select j.locked_by = worker and j.runs = batch.run from tickwell.job_queue as j where j.id = sent.id) is not true;
        end if;
    end loop;

    if others <> '[]' then
        return query
        select o.id, o.run, tickwell.end_attempt(worker, o.id, o.run, o.verdict, o.code, o.message, o.traceback, o.delay)
        from jsonb_to_recordset(others)
            as o (id bigint, run int, verdict text, code text, message text, traceback text, delay float8);
        if others @> '[{"stopped": true}]' then
            perform tickwell.evict_stale_transactions();
        end if;
    end if;
end $$;

-- The last statement of `job.transaction()`. The lease stays until the handler's result follows.
create or replace function tickwell.complete_in_transaction(worker text, job_id bigint, run int) returns boolean
language plpgsql set enable_seqscan = off as $$
begin
    update tickwell.job_queue set status = 'done', finished_at = clock_timestamp(), error_code = null, error = null
    where id = job_id and locked_by = worker and runs = run and finished_at is null and cancel_code is null;
    return found;
end $$;

-- Hands back what a claim took if its reply never arrived: those jobs did not start.
create or replace function tickwell.release_unseen_jobs(worker text, known_ids bigint[]) returns void
language plpgsql set enable_seqscan = off set jit = off as $$
begin
    perform tickwell.end_attempt(worker, id, runs, 'release', null, null, null, null)
    from (
        select id, runs from tickwell.job_queue
        where status = 'running' and locked_by = worker and id <> all (known_ids) for update skip locked
    ) as unseen;
end $$;

-- Extends the leases that are a fifth spent. Returns the attempts that must stop: with the code of a
-- cancellation, or with null if they are no longer current.
create or replace function tickwell.renew_attempts(worker text, lease interval, ids bigint[], runs int[])
returns table (job_id bigint, run int, code text)
language plpgsql set enable_seqscan = off set enable_bitmapscan = off set jit = off as $$
declare
    now timestamptz := clock_timestamp();
begin
    update tickwell.job_queue set locked_until = now + lease, overdue_since = null
    where id = any (array(
        select id from tickwell.job_queue
        where id = any (ids) and locked_by = worker and locked_until < now + lease * 0.8
        for update skip locked
    ));
    return query
    select held.id, held.run, job.cancel_code
    from unnest(ids, runs) as held (id, run)
    left join lateral (
        select j.cancel_code, j.locked_by = worker and j.runs = held.run as current
        from tickwell.job_queue as j where j.id = held.id limit 1
    ) as job on job.current
    where job.current is null or job.cancel_code is not null;
end $$;

-- Takes jobs back from workers that stopped renewing. The attempt counts, and the job keeps its place in line.
create or replace function tickwell.reclaim_jobs(worker text, lease interval)
returns table (job_id bigint, type_name text, attempt int, lost_worker text, seconds float8, new_status text)
language plpgsql set enable_seqscan = off set enable_bitmapscan = off set jit = off as $$
declare
    now timestamptz := clock_timestamp();
    steady boolean := tickwell.may_judge_silence(worker, lease);
    name text := '';
begin
    -- A turn is passed on when a tick finishes. This catches the rarer ends, such as a cancelled tick.
    loop
        select schedule into name from tickwell.job_queue
        where gate = 'parked' and finished_at is null and schedule > name order by schedule limit 1;
        exit when not found;
        if not exists (select from tickwell.job_queue where gate = 'open' and schedule = name and finished_at is null) then
            perform tickwell.pass_turn(name);
        end if;
    end loop;

    if not steady then
        -- Short-lived workers never grow steady, so one notes an expired lease and a later one acts on it.
        update tickwell.job_queue set overdue_since = now
        where id = any (array(
            select id from tickwell.job_queue
            where status = 'running' and locked_until < now and overdue_since is null for update skip locked
        ));
        if not exists (select from tickwell.nodes where id = worker and steady_since = started_at) then
            return;
        end if;
    else
        perform tickwell.evict_stalled_nodes(lease), tickwell.evict_stale_transactions();
    end if;

    return query
    select id, job_type::text, attempts, locked_by::text, extract(epoch from now - started_at)::float8, tickwell.end_attempt(
        locked_by, id, runs, 'retry', 'JOB_LOCK_TIMEOUT_RECLAIMED',
        format('Worker %s stopped renewing its lease.', locked_by), null, null
    )
    from (
        select * from tickwell.job_queue
        where status = 'running' and locked_until < now and (steady or overdue_since < now - lease)
        limit 5000 for update skip locked
    ) as expired;
end $$;


-- Claims a business key for the current attempt. Returns whether this call won it, or null to a stale attempt.
create or replace function tickwell.claim_once(worker text, claimant bigint, run int, wanted text, call uuid) returns boolean
language plpgsql set enable_seqscan = off as $$
begin
    if not exists (select from tickwell.job_queue where id = claimant and locked_by = worker and runs = run) then
        return null;
    end if;
    insert into tickwell.once_keys (key, job_id, token) values (wanted, claimant, call) on conflict do nothing;
    return found or exists (select from tickwell.once_keys where key = wanted and token = call);
end $$;

-- What becomes of a due tick under its schedule's overlap and catch-up policies. Every claim judges these,
-- so the judges wait for no lock.

-- Ends waiting jobs now, and asks the workers of running ones to stop them. The caller holds the row locks.
create or replace function tickwell.cancel_locked_jobs(ids bigint[], code text, reason text) returns void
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
create or replace function tickwell.pass_turn(name text) returns void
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
create or replace function tickwell.judge_overlap(now timestamptz) returns void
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
create or replace function tickwell.fold_missed_ticks(name text, newest timestamptz) returns void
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
create or replace function tickwell.judge_missed_ticks(now timestamptz) returns void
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

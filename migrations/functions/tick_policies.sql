-- Whether a due tick runs, waits or is skipped. It is decided here alone, by its schedule's present policies.
-- Others only say what kind of tick they make, and send it here. docs/schedules.md states the rules.
--
-- Workers judge between their claims, so nothing here waits for a lock.

-- The gate of a new or retried tick. One that never skips or replaces needs no judge until it is its turn.
create or replace function tickwell.first_gate(overlap text, tick_kind text, is_due boolean) returns text
language sql immutable
return case
    when overlap = 'allow' then null when tick_kind is null then 'overlap' when is_due then 'parked' else 'turn'
end;

-- Brings a schedule before the judge, by sending one of its parked ticks there.
create or replace function tickwell.call_judge(name text) returns void
language plpgsql as $$
begin
    update tickwell.job_queue set gate = 'turn'
    where id = (
        select id from tickwell.job_queue where gate = 'parked' and schedule = name and finished_at is null
        limit 1 for no key update skip locked
    );
    if found then
        perform tickwell.wake_workers();
    end if;
end $$;

-- For whoever ends a tick.
create or replace function tickwell.pass_turn(name text) returns void
language plpgsql as $$
begin
    if not exists (select from tickwell.job_queue where gate = 'open' and schedule = name and finished_at is null) then
        perform tickwell.call_judge(name);
    end if;
end $$;

-- Catches what nobody announced: a changed policy, a rival that was locked, the end of a tick that had no gate.
create or replace function tickwell.review_parked_ticks() returns void
language plpgsql as $$
declare
    waiting text := '';
begin
    loop
        select schedule into waiting from tickwell.job_queue
        where gate = 'parked' and finished_at is null and schedule > waiting order by schedule limit 1;
        exit when not found;
        if (select overlap in ('allow', 'replace') from tickwell.schedules where name = waiting) then
            perform tickwell.call_judge(waiting);
        else
            perform tickwell.pass_turn(waiting);
        end if;
    end loop;
end $$;


-- Whether no later tick of the schedule has been missed. While its cursor lies beyond the grace, only a leader
-- can tell.
create or replace function tickwell.is_newest_missed(wanted text, tick timestamptz, now timestamptz) returns boolean
language plpgsql stable as $$
begin
    return not exists (
        select from tickwell.job_queue
        where schedule = wanted and scheduled_for > tick and coalesce(start_by < now, false)
    ) and not exists (
        select from tickwell.schedules
        where name = wanted and catch_up = 'latest' and not paused and error is null
            and expand_from < now - grace - jitter
    );
end $$;

-- What every claim asks of a job, since the judge may not have seen it yet.
create or replace function tickwell.may_start(start_by timestamptz, schedule text, tick timestamptz, now timestamptz)
returns boolean
language sql stable
return start_by is null
    or (start_by >= now and (start_by < 'infinity' or tickwell.is_newest_missed(schedule, tick, now)));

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
            where schedule = name and scheduled_for <= newest
                and (status, error_code) is distinct from ('skipped', 'MISSED')
            order by scheduled_for desc limit 1
        ), '-infinity') and (status, error_code) is not distinct from ('skipped', 'MISSED')
        for no key update skip locked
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

-- For ticks that have not started within their grace. Returns those that are still to run.
create or replace function tickwell.apply_catch_up(name text, policy text, late bigint[], now timestamptz)
returns bigint[]
language plpgsql as $$
declare
    missed bigint[] := late || array(
        select id from tickwell.job_queue where start_by = 'infinity' and schedule = name for no key update skip locked
    );
    spared bigint[] := case policy
        when 'all' then missed
        when 'none' then '{}'
        else array(select id from tickwell.job_queue where id = any (missed) order by scheduled_for desc limit 1)
    end;
    newest_skipped timestamptz;
begin
    -- The kept tick is locked. Keeping another beside it would let both run, so these stay late until the next look.
    if exists (
        select from tickwell.job_queue where start_by = 'infinity' and schedule = name and id <> all (missed)
    ) then
        return '{}';
    end if;
    update tickwell.job_queue
    set tick_kind = 'catch-up', start_by = case when policy = 'latest' then timestamptz 'infinity' end
    where id = any (spared);

    with ended as (
        update tickwell.job_queue
        set status = 'skipped', finished_at = now, start_by = null, held_for = null, wait_reason = null,
            error_code = 'MISSED',
            error = format('No worker started it within the grace; catch_up is %s.', policy)
        where id = any (missed) and id <> all (spared)
        returning scheduled_for
    )
    select max(scheduled_for) into newest_skipped from ended;
    if newest_skipped is not null then
        perform tickwell.fold_missed_ticks(name, newest_skipped);
    end if;
    return spared;
end $$;

-- For jobs that are no ticks, and were given a time to start by.
create or replace function tickwell.expire_jobs(late bigint[], now timestamptz) returns void
language plpgsql as $$
begin
    update tickwell.job_queue
    set status = 'skipped', finished_at = now, start_by = null, held_for = null, wait_reason = null,
        error_code = 'EXPIRED', error = 'No worker started it before it expired.'
    where id = any (late);
end $$;


-- The ticks that a live tick may be skipped for, or may replace: the other live ones that are not missed. Newest first.
create or replace function tickwell.live_ticks(name text, ungated bigint[], now timestamptz) returns bigint[]
language plpgsql as $$
begin
    return array(
        select id from (
            select id, scheduled_for, start_by from tickwell.job_queue
            where gate in ('turn', 'parked', 'open') and schedule = name and coalesce(tick_kind, 'live') = 'live'
                and finished_at is null
            union all
            select id, scheduled_for, start_by from tickwell.job_queue where id = any (ungated) and tick_kind is null
        ) as live
        where start_by is null or start_by >= now order by scheduled_for desc
    );
end $$;

-- The oldest parked tick, except that a backfill makes way for all others. One that is on its way to the judge counts.
create or replace function tickwell.next_in_turn(
    name text, now timestamptz, out tick_id bigint, out is_backfill boolean
)
language plpgsql as $$
begin
    select id, kind = 'backfill' into tick_id, is_backfill
    from unnest('{live,catch-up,manual,backfill}'::text[]) as kind, unnest('{turn,parked}'::text[]) as place, lateral (
        select id, scheduled_for from tickwell.job_queue
        where gate in ('turn', 'parked', 'open') and gate = place and schedule = name
            and coalesce(tick_kind, 'live') = kind and finished_at is null and (gate = 'parked' or run_at <= now)
        order by scheduled_for, id limit 1
    ) as first
    order by kind = 'backfill', scheduled_for, id limit 1;
end $$;

-- Skips or parks the `due` ticks, and gives the turn to one tick if it is free. Returns that one.
create or replace function tickwell.apply_overlap(
    name text, policy text, ungated bigint[], due bigint[], now timestamptz
) returns bigint[]
language plpgsql as $$
declare
    holders bigint[] := ungated || array(
        select id from tickwell.job_queue where gate = 'open' and schedule = name and finished_at is null
    );
    locked bigint[] := '{}';
    tick record;
    next record;
begin
    if holders <> '{}' then
        locked := array(
            select id from tickwell.job_queue where id = any (holders) and finished_at is null
            for no key update skip locked
        );
        -- A holder that is ending just now would not see a tick being parked, and so would not pass the turn on.
        if cardinality(locked) < cardinality(holders) and due <> '{}'
            and now - interval '1 second' < all (select run_at from tickwell.job_queue where id = any (due))
        then
            return '{}';
        end if;
    end if;

    for tick in
        select id, scheduled_for, run_at,
               gate = 'overlap' and tick_kind is null and coalesce(start_by >= now, true) as is_live
        from tickwell.job_queue where id = any (due) and finished_at is null order by gate = 'overlap', run_at, id
    loop
        if policy = 'skip' and tick.is_live then
            -- The tick that was under way when this one came due may have ended since.
            if tickwell.live_ticks(name, ungated, now) <> '{}' or tick.run_at < (
                select finished_at from tickwell.job_queue
                where schedule = name and scheduled_for < tick.scheduled_for
                    and tick_kind is null and runs > 0 and status <> 'skipped'
                order by scheduled_for desc limit 1
            ) then
                update tickwell.job_queue
                set status = 'skipped', finished_at = now, start_by = null, held_for = null, error_code = 'OVERLAP',
                    error = 'An earlier tick had not finished; overlap is skip.'
                where id = tick.id;
                continue;
            end if;
        end if;
        update tickwell.job_queue set gate = 'parked', held_for = null where id = tick.id;
    end loop;

    if policy = 'replace' then
        perform tickwell.cancel_locked_jobs(array(
            select id from tickwell.job_queue
            where id = any ((select (tickwell.live_ticks(name, ungated, now))[2:])::bigint[]) and cancel_code is null
            for no key update skip locked
        ), 'REPLACED', 'A later tick came due; overlap is replace.');
    end if;

    next := tickwell.next_in_turn(name, now);
    if holders <> '{}' and not next.is_backfill then
        -- At its low priority, a backfilled tick could sit on the turn for as long as any backlog lasts.
        update tickwell.job_queue set gate = 'parked', held_for = null
        where id = any (locked) and tick_kind = 'backfill' and runs = 0 and finished_at is null;
    end if;
    if holders <> '{}' and exists (
        select from tickwell.job_queue
        where id = any (holders) and finished_at is null and gate is distinct from 'parked'
    ) then
        return '{}';
    end if;
    update tickwell.job_queue set gate = 'open'
    where id = (
        select id from tickwell.job_queue where id = next.tick_id and finished_at is null for no key update skip locked
    );
    return case when found then array[next.tick_id] else '{}' end;
end $$;

-- Under `allow`. Returns the ticks that it has put in line.
create or replace function tickwell.lift_gates(name text, due bigint[]) returns bigint[]
language plpgsql as $$
declare
    lifted bigint[] := due || array(
        select id from tickwell.job_queue where gate = 'parked' and schedule = name and finished_at is null
        limit 1000 for no key update skip locked
    );
begin
    update tickwell.job_queue set gate = null where id = any (lifted);
    perform tickwell.call_judge(name);
    return lifted;
end $$;


-- The first instant beyond `since` at which there is something to judge.
create or replace function tickwell.next_judgement(since timestamptz) returns timestamptz
language plpgsql as $$
begin
    return least(
        (
            select min(run_at) from tickwell.job_queue
            where gate in ('overlap', 'turn') and finished_at is null and run_at > since
        ),
        (select min(start_by) from tickwell.job_queue where start_by < 'infinity' and start_by > since)
    );
end $$;

-- Judges a batch, as the only judge in the cluster. Returns a hint for each lane that has gained a tick, or null if
-- another is judging, and when to call again.
create or replace function tickwell.judge_due_ticks(out hints json, out judge_at float8)
language plpgsql
set enable_seqscan = off set enable_bitmapscan = off set jit = off set plan_cache_mode = force_generic_plan
as $$
declare
    now timestamptz := clock_timestamp();
    s record;
    moved bigint[] := '{}';
    judged int := 0;
    again timestamptz;
begin
    if pg_try_advisory_xact_lock(hashtext('tickwell.judge'), 0) then
        for s in
            with due as (
                select id, schedule from tickwell.job_queue
                where gate in ('overlap', 'turn') and finished_at is null and run_at <= now
                order by run_at, id limit 200 for no key update skip locked
            ),
            late as (
                select id, schedule from tickwell.job_queue where start_by < now and start_by < 'infinity'
                order by start_by limit 500 for no key update skip locked
            )
            -- The ticks that a deleted schedule has left still do not overlap.
            select schedule as name, coalesce(due, '{}') as due, coalesce(late, '{}') as late,
                   coalesce(catch_up, 'latest') as catch_up, coalesce(overlap, 'queue') as overlap,
                   array(
                       select id from tickwell.job_queue
                       where id = any (ungated_ticks) and gate is null and finished_at is null
                   ) as ungated
            from (select schedule, array_agg(id) as due from due group by 1) as due
            full join (select schedule, array_agg(id) as late from late group by 1) as late using (schedule)
            left join lateral (select * from tickwell.schedules where name = schedule limit 1) as definition on true
        loop
            judged := judged + cardinality(s.due) + cardinality(s.late);
            if s.name is null then
                perform tickwell.expire_jobs(s.late, now);
                continue;
            elsif s.late <> '{}' then
                moved := moved || tickwell.apply_catch_up(s.name, s.catch_up, s.late, now);
            end if;
            moved := moved || case s.overlap
                when 'allow' then tickwell.lift_gates(s.name, s.due)
                else tickwell.apply_overlap(s.name, s.overlap, s.ungated, s.due, now)
            end;
        end loop;

        select coalesce(json_agg(hint), '[]') into hints from (
            select tickwell.lane_hint(job_type, queue, priority, (tick_kind is null)::int, min(run_at)) as hint
            from tickwell.job_queue where id = any (moved) group by job_type, queue, priority, tick_kind is null
        ) as lane;
        perform tickwell.hint_lane(hint) from json_array_elements(hints) as hint;
    end if;

    again := tickwell.next_judgement('-infinity');
    if again <= now and judged < 200 then
        -- What is left is locked. The longer that has lasted, the less it pays to ask.
        again := least(now + least(interval '5 ms' + (now - again) / 10, '100 ms'), tickwell.next_judgement(now));
    end if;
    judge_at := date_part('epoch', again);
end $$;

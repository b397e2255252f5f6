-- What a change to a schedule does, however it is made.

-- Ticks fall on whole seconds, so this is the first instant that a change made now can affect.
create or replace function tickwell.next_second() returns timestamptz
language sql volatile
return date_trunc('second', clock_timestamp()) + interval '1 second';

-- The part of a schedule that its owner sets.
create or replace function tickwell.definition(schedule tickwell.schedules) returns jsonb
language sql stable as $$
    select to_jsonb(schedule)
        - '{app,declared,expand_from,deferred_until,error,ungated_ticks,version,created_at,updated_at}'::text[]
        - '{watched_from,watched_tick,watch_at,overdue}'::text[]
$$;

-- The same for the audit log, which keeps no monitor's address.
create or replace function tickwell.audited_definition(schedule tickwell.schedules) returns jsonb
language plpgsql stable as $$
begin
    return tickwell.definition(schedule) - '{alert_after,ping}'::text[] || jsonb_strip_nulls(
        jsonb_build_object('alert_after', schedule.alert_after, 'ping', tickwell.masked_ping(to_jsonb(schedule.ping)))
    );
end $$;


-- A tick that an operator has asked for by a retry is no longer the schedule's to take back.
create or replace function tickwell.withdraw_ticks(old tickwell.schedules, since timestamptz, stops boolean)
returns void
language plpgsql set enable_seqscan = off as $$
begin
    delete from tickwell.job_queue where id = any (array(
        select id from tickwell.job_queue
        where schedule = old.name and scheduled_for >= since and runs = 0 and finished_at is null
            and tick_kind is distinct from 'manual'
        order by id + 0 for update
    ));

    -- Jitter can hold a tick back past its instant, and nobody expects it to start after a pause.
    if stops and old.jitter > '0' then
        update tickwell.job_queue
        set status = 'skipped', finished_at = clock_timestamp(), start_by = null,
            error_code = 'SCHEDULE_CHANGED', error = 'The schedule was paused or deleted before this tick was due.'
        where schedule = old.name and scheduled_for >= since - old.jitter and run_at > clock_timestamp()
            and runs = 0 and finished_at is null and tick_kind is distinct from 'manual';
    end if;
end $$;

-- Also of a broken schedule, since an older leader may be all that could not read it.
create or replace function tickwell.keep_unexpanded_span(old tickwell.schedules, until timestamptz) returns void
language plpgsql as $$
declare
    since timestamptz := greatest(old.expand_from, old.starts_at);
begin
    until := least(until, date_trunc('second', old.ends_at) + interval '1 second');
    if not old.paused and old.expand_from is not null and since < until then
        insert into tickwell.unexpanded_spans (schedule, job_type, queue, org, cron, timezone, since, until)
        values (old.name, old.job_type, old.queue, old.org, old.cron, old.timezone, since, until);
    end if;
end $$;

create or replace function tickwell.check_new_schedule() returns trigger
language plpgsql as $$
begin
    perform tickwell.check_payload(coalesce(new.payload, '{}')), pg_notify('tickwell_schedules', '');
    return new;
end $$;

-- Runs with the schedule's row locked, so it and an expansion of that row never interleave.
-- It has its owner's rights, since an editor's grants name the columns that `job_queue` had when they were given.
create or replace function tickwell.change_schedule() returns trigger
language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
    since timestamptz := tickwell.next_second();
begin
    if tg_op = 'DELETE' then
        perform tickwell.withdraw_ticks(old, since, stops => true), tickwell.keep_unexpanded_span(old, since);
        return old;
    end if;
    if tickwell.definition(old) = tickwell.definition(new) then
        return new;
    end if;

    perform tickwell.check_payload(coalesce(new.payload, '{}')), pg_notify('tickwell_schedules', '');
    perform tickwell.withdraw_ticks(old, since, stops => new.paused);
    if (old.name, old.cron, old.timezone, old.paused, old.starts_at, old.ends_at)
        is distinct from (new.name, new.cron, new.timezone, new.paused, new.starts_at, new.ends_at)
    then
        perform tickwell.keep_unexpanded_span(old, since);
        new.expand_from := since;
    else
        new.expand_from := least(new.expand_from, since);
    end if;
    if old.overlap = 'allow' and new.overlap <> 'allow' then
        -- A tick has not begun if it still has its deadline, or if an operator has just retried it. One that was given
        -- the turn before `allow` must ask again.
        update tickwell.job_queue
        set gate = tickwell.first_gate(new.overlap, tick_kind, run_at <= clock_timestamp()), held_for = null
        where schedule = old.name and (gate is null or gate = 'open') and finished_at is null
            and (runs = 0 or start_by is not null
                or (status = 'pending' and wait_reason is null and tick_kind in ('manual', 'backfill')));
        -- Only listed: locking a running job until the editor commits would stop its lease from being renewed.
        new.ungated_ticks := array(
            select id from tickwell.job_queue where schedule = old.name and gate is null and finished_at is null
        );
        perform tickwell.call_judge(old.name), tickwell.wake_workers();
    end if;
    new.error := null;
    new.deferred_until := null;
    new.version := nextval('tickwell.schedule_versions');
    new.updated_at := clock_timestamp();
    return new;
end $$;

-- Or anybody could hang it on a table of their own.
revoke execute on function tickwell.change_schedule() from public;

create or replace function tickwell.audit_schedule() returns trigger
language plpgsql as $$
declare
    changes jsonb;
begin
    if tg_op = 'INSERT' then
        insert into tickwell.audit_log (action, target, detail)
        values ('schedule.create', new.name, tickwell.audited_definition(new));
    elsif tg_op = 'DELETE' then
        insert into tickwell.audit_log (action, target, detail)
        values ('schedule.delete', old.name, tickwell.audited_definition(old));
    elsif old.version <> new.version then
        select jsonb_object_agg(key, case
            when key = 'ping' then
                jsonb_build_object('from', tickwell.masked_ping(before.value), 'to', tickwell.masked_ping(after.value))
            else jsonb_build_object('from', before.value, 'to', after.value)
        end) into changes
        from jsonb_each(tickwell.definition(old)) as before
        join jsonb_each(tickwell.definition(new)) as after using (key)
        where before.value <> after.value;
        insert into tickwell.audit_log (action, target, detail)
        values (
            case
                when changes - 'paused' <> '{}' then 'schedule.edit'
                when new.paused then 'schedule.pause'
                else 'schedule.resume'
            end,
            new.name, changes
        );
    end if;
    return null;
end $$;

-- TRUNCATE fires no row triggers, and would leave future ticks behind.
create or replace function tickwell.delete_all_schedules() returns trigger
language plpgsql as $$
begin
    perform tickwell.withdraw_ticks(schedule, tickwell.next_second(), stops => true),
            tickwell.keep_unexpanded_span(schedule, tickwell.next_second())
    from tickwell.schedules as schedule;
    insert into tickwell.audit_log (action, target, detail)
    select 'schedule.delete', schedule.name, tickwell.audited_definition(schedule) from tickwell.schedules as schedule;
    return null;
end $$;

create or replace trigger check_new_schedule before insert on tickwell.schedules
    for each row execute function tickwell.check_new_schedule();
-- The column lists keep the leader's cursor moves from firing these.
create or replace trigger change_schedule
    before delete or update of
        name, job_type, cron, timezone, payload, paused, catch_up, overlap, queue, priority, org,
        starts_at, ends_at, jitter, grace, alert_after, ping
    on tickwell.schedules for each row execute function tickwell.change_schedule();
create or replace trigger audit_schedule
    after insert or delete or update of
        name, job_type, cron, timezone, payload, paused, catch_up, overlap, queue, priority, org,
        starts_at, ends_at, jitter, grace, alert_after, ping
    on tickwell.schedules for each row execute function tickwell.audit_schedule();
create or replace trigger delete_all_schedules before truncate on tickwell.schedules
    for each statement execute function tickwell.delete_all_schedules();

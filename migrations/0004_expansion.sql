-- From schedules to ticks: what a change to a schedule does, and how the leader stores an expansion.

create function tickwell.utc_text(instant timestamptz) returns text
language sql stable
return to_char(instant at time zone 'UTC', 'YYYY-MM-DD"T"HH24:MI:SS"Z"');

create function tickwell.tick_key(schedule text, tick timestamptz) returns text
language sql stable
return 'cron:' || schedule || ':' || tickwell.utc_text(tick);

-- Drawn from the key, so that every leader gives a tick the same offset.
create function tickwell.tick_jitter(key text, jitter interval) returns interval
language sql immutable
return case
    when jitter = '0' then jitter
    else make_interval(secs => extract(epoch from jitter) * ('x' || left(md5(key), 7))::bit(28)::int / 2 ^ 28)
end;

-- The part of a schedule that its owner sets.
create function tickwell.definition(schedule tickwell.schedules) returns jsonb
language sql stable
return to_jsonb(schedule)
    - '{app,declared,expand_from,deferred_until,error,version,created_at,updated_at}'::text[];


create function tickwell.withdraw_ticks(old tickwell.schedules, since timestamptz, stops boolean) returns void
language plpgsql set enable_seqscan = off as $$
begin
    delete from tickwell.job_queue
    where schedule = old.name and scheduled_for >= since and runs = 0 and finished_at is null;

    -- Jitter can hold a tick back past its instant, and nobody expects it to start after a pause.
    if stops and old.jitter > '0' then
        update tickwell.job_queue
        set status = 'skipped', finished_at = clock_timestamp(), start_by = null,
            error_code = 'SCHEDULE_CHANGED', error = 'The schedule was paused or deleted before this tick was due.'
        where schedule = old.name and scheduled_for >= since - old.jitter and run_at > clock_timestamp()
            and runs = 0 and finished_at is null;
    end if;
end $$;

create function tickwell.keep_unexpanded_span(old tickwell.schedules, until timestamptz) returns void
language plpgsql as $$
declare
    since timestamptz := greatest(old.expand_from, old.starts_at);
begin
    until := least(until, date_trunc('second', old.ends_at) + interval '1 second');
    if not old.paused and old.error is null and old.expand_from is not null and since < until then
        insert into tickwell.unexpanded_spans (schedule, job_type, queue, org, cron, timezone, since, until)
        values (old.name, old.job_type, old.queue, old.org, old.cron, old.timezone, since, until);
    end if;
end $$;

create function tickwell.check_new_schedule() returns trigger
language plpgsql as $$
begin
    perform tickwell.check_payload(coalesce(new.payload, '{}')), pg_notify('tickwell_schedules', '');
    return new;
end $$;

-- Runs with the schedule's row locked, so it and an expansion of that row never interleave.
create function tickwell.change_schedule() returns trigger
language plpgsql as $$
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
        update tickwell.job_queue set gate = 'open' where schedule = old.name and gate is null and finished_at is null;
    end if;
    new.error := null;
    new.deferred_until := null;
    new.version := nextval('tickwell.schedule_versions');
    new.updated_at := clock_timestamp();
    return new;
end $$;

create function tickwell.audit_schedule() returns trigger
language plpgsql as $$
declare
    changes jsonb;
begin
    if tg_op = 'INSERT' then
        insert into tickwell.audit_log (action, target, detail)
        values ('schedule.create', new.name, tickwell.definition(new));
    elsif tg_op = 'DELETE' then
        insert into tickwell.audit_log (action, target, detail) values ('schedule.delete', old.name, tickwell.definition(old));
    elsif old.version <> new.version then
        select jsonb_object_agg(key, jsonb_build_object('from', before.value, 'to', after.value)) into changes
        from jsonb_each(tickwell.definition(old)) as before join jsonb_each(tickwell.definition(new)) as after using (key)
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
create function tickwell.delete_all_schedules() returns trigger
language plpgsql as $$
begin
    perform tickwell.withdraw_ticks(schedule, tickwell.next_second(), stops => true),
            tickwell.keep_unexpanded_span(schedule, tickwell.next_second())
    from tickwell.schedules as schedule;
    insert into tickwell.audit_log (action, target, detail)
    select 'schedule.delete', schedule.name, tickwell.definition(schedule) from tickwell.schedules as schedule;
    return null;
end $$;

create trigger check_new_schedule before insert on tickwell.schedules
    for each row execute function tickwell.check_new_schedule();
-- The column lists keep the leader's cursor moves from firing these.
create trigger change_schedule
    before delete or update of
        name, job_type, cron, timezone, payload, paused, catch_up, overlap, queue, priority, org, starts_at, ends_at, jitter, grace
    on tickwell.schedules for each row execute function tickwell.change_schedule();
create trigger audit_schedule
    after insert or delete or update of
        name, job_type, cron, timezone, payload, paused, catch_up, overlap, queue, priority, org, starts_at, ends_at, jitter, grace
    on tickwell.schedules for each row execute function tickwell.audit_schedule();
create trigger delete_all_schedules before truncate on tickwell.schedules
    for each statement execute function tickwell.delete_all_schedules();


create function tickwell.due_schedules(lookahead interval, batch int)
returns table (
    name text, version bigint, cron text, timezone text, catch_up text, expand_from timestamptz,
    starts_at timestamptz, ends_at timestamptz, missed_before timestamptz, horizon timestamptz, backlog int
)
language plpgsql set enable_seqscan = off set enable_bitmapscan = off set jit = off as $$
declare
    now timestamptz := clock_timestamp();
begin
    return query
    select s.name::text, s.version, s.cron, s.timezone, s.catch_up, s.expand_from, s.starts_at, s.ends_at,
           now - s.grace - s.jitter, now + lookahead,
           case when s.catch_up = 'all' and s.expand_from < now - s.grace - s.jitter then (
               select count(*) filter (where recent.runs = 0 and recent.finished_at is null)::int
               from (
                   select j.runs, j.finished_at from tickwell.job_queue as j
                   where j.schedule = s.name and j.scheduled_for < s.expand_from
                   order by j.scheduled_for desc limit 100
               ) as recent
           ) else 0 end
    from tickwell.schedules as s
    where not s.paused and s.expand_from is not null and greatest(s.expand_from, s.deferred_until) <= now + lookahead
        and (s.deferred_until is null or s.deferred_until <= now)
    order by greatest(s.expand_from, s.deferred_until)
    limit batch;
end $$;

-- One row for a run of skipped ticks. Where there are several, `result` holds their range and count.
create function tickwell.record_skipped(
    schedule text, job_type text, queue text, org text, code text, reason text,
    first_tick timestamptz, last_tick timestamptz, count bigint
) returns void
language plpgsql as $$
begin
    insert into tickwell.job_queue
        (job_type, queue, org, schedule, scheduled_for, run_at, idempotency_key, status, finished_at, error_code, error, result)
    values (
        job_type, queue, org, schedule, first_tick, first_tick, tickwell.tick_key(schedule, first_tick),
        'skipped', clock_timestamp(), code, reason,
        case when count > 1 then jsonb_build_object(
            'from', tickwell.utc_text(first_tick), 'to', tickwell.utc_text(last_tick), 'count', count
        ) end
    )
    on conflict do nothing;
end $$;

-- Stores ticks and moves each cursor past them in one transaction. A plan is dropped if its schedule has
-- changed since it was read, or is being changed. Instants travel as Unix seconds.
-- Returns how many plans were stored and the jobs that they made, or nulls to a deposed leader.
create function tickwell.store_expansion(node text, held_epoch bigint, plans jsonb, out stored int, out jobs json)
language plpgsql set enable_seqscan = off set jit = off set lock_timeout = '2s' as $$
declare
    now timestamptz := clock_timestamp();
    accepted text[];
    soonest timestamptz;
begin
    if not tickwell.leads(node, held_epoch) then
        return;
    end if;

    accepted := array(
        select s.name from tickwell.schedules as s
        where s.name = any (array(select jsonb_object_keys(plans)))
            and s.version = (plans -> s.name ->> 'version')::bigint
            and s.expand_from = (plans -> s.name ->> 'read_from')::timestamptz
        for no key update skip locked
    );
    stored := cardinality(accepted);

    with moved as (
        update tickwell.schedules as s
        set expand_from = case
                when plans -> s.name ? 'expand_from' then to_timestamp((plans -> s.name ->> 'expand_from')::float8)
                else s.expand_from
            end,
            deferred_until = now + make_interval(secs => (plans -> s.name ->> 'defer')::float8),
            error = plans -> s.name ->> 'error'
        where s.name = any (accepted)
        returning s.*, plans -> s.name as plan
    ),
    added as (
        insert into tickwell.job_queue
            (job_type, payload, queue, priority, org, schedule, scheduled_for, idempotency_key, run_at, start_by, gate)
        select s.job_type, s.payload, s.queue, s.priority, s.org, s.name, tick, key, due,
               case when s.catch_up <> 'all' then due + s.grace end,
               -- Ticks being caught up must not skip or replace one another.
               case when s.overlap <> 'allow' then case when s.plan ? 'catching_up' then 'turn' else 'overlap' end end
        from moved as s,
            jsonb_array_elements(s.plan -> 'ticks') as seconds,
            to_timestamp(seconds::float8) as tick,
            tickwell.tick_key(s.name, tick) as key,
            lateral (select tick + tickwell.tick_jitter(key, s.jitter)) as jittered (due)
        on conflict do nothing
        returning id, job_type, idempotency_key, run_at
    )
    select coalesce(json_agg(json_build_array(id, job_type, idempotency_key)), '[]'), min(run_at) into jobs, soonest from added;

    perform tickwell.record_skipped(
        s.name, s.job_type, s.queue, s.org, 'MISSED', format('No scheduler was up within the grace; catch_up is %s.', s.catch_up),
        to_timestamp((gap ->> 0)::float8), to_timestamp((gap ->> 1)::float8), (gap ->> 2)::bigint
    )
    from tickwell.schedules as s, jsonb_array_elements(plans -> s.name -> 'missed') as gap
    where s.name = any (array(select name from unnest(accepted) as name where plans -> name ? 'missed'));

    -- Workers poll at least this often, and will see a later tick coming by themselves.
    if soonest < now + interval '31 seconds' then
        perform tickwell.wake_workers();
    end if;
end $$;

create function tickwell.close_span(
    node text, held_epoch bigint, span_id bigint, first_tick timestamptz, last_tick timestamptz, count bigint
) returns void
language plpgsql as $$
declare
    span tickwell.unexpanded_spans;
begin
    if tickwell.leads(node, held_epoch) then
        delete from tickwell.unexpanded_spans where id = span_id returning * into span;
        if found and count > 0 then
            perform tickwell.record_skipped(
                span.schedule, span.job_type, span.queue, span.org, 'SCHEDULE_CHANGED',
                'The schedule was changed before a scheduler reached this tick.', first_tick, last_tick, count
            );
        end if;
    end if;
end $$;


-- Brings an app's schedules in line with what its workers declare: `schedules` maps names to definitions.
-- Of the releases that have a live worker, the one first seen last decides, so an old worker that restarts
-- changes nothing, while a rollback, which leaves no newer worker, does.
-- Returns the declared names that belong to somebody else.
create function tickwell.declare_schedules(node text, lease interval, schedules jsonb) returns text[]
language plpgsql set lock_timeout = '2s' as $$
#variable_conflict use_variable
declare
    now timestamptz := clock_timestamp();
    me tickwell.nodes;
    wanted jsonb;
begin
    select * into me from tickwell.nodes where id = node;
    perform pg_advisory_xact_lock(hashtext('tickwell.app'), hashtext(me.app));

    update tickwell.app_releases set live_until = now + lease where app = me.app and fingerprint = me.fingerprint;
    if not found then
        insert into tickwell.app_releases values (me.app, me.fingerprint, schedules, clock_timestamp(), now + lease);
    end if;
    if me.steady_since > me.started_at and not tickwell.may_judge_silence(node, lease) then
        return null;
    end if;

    with known as (
        select r.schedules, r.first_seen, r.live_until, exists (
            select from tickwell.nodes as n where n.app = r.app and n.fingerprint = r.fingerprint and n.expires_at > now
        ) as running
        from tickwell.app_releases as r where r.app = me.app
    )
    select coalesce(jsonb_object_agg(entry.key, entry.value order by known.first_seen), '{}') into wanted
    from known, jsonb_each(known.schedules) as entry
    -- A newer release keeps its say for one lease after its last worker, which may only be restarting.
    where known.running or (known.live_until > now and known.first_seen > (select max(first_seen) from known where running));

    perform set_config('tickwell.actor', 'app:' || me.app, true);
    -- A paused one stays, so that the pause still holds if the schedule comes back.
    delete from tickwell.schedules as s where s.app = me.app and not wanted ? s.name and not s.paused;

    -- Only a changed declaration is applied, so an operator's edit stands until the code changes.
    insert into tickwell.schedules as s (
        name, job_type, cron, timezone, payload, catch_up, overlap, queue, priority, jitter, grace, app, declared
    )
    select entry.key, d.job_type, d.cron, d.timezone, d.payload, d.catch_up, d.overlap, d.queue, d.priority,
           make_interval(secs => d.jitter), make_interval(secs => d.grace), me.app, entry.value
    from jsonb_each(wanted) as entry, jsonb_to_record(entry.value) as d (
        job_type text, cron text, timezone text, payload jsonb, catch_up text, overlap text, queue text, priority text,
        jitter float8, grace float8
    )
    where not exists (
        select from tickwell.schedules as have
        where have.name = entry.key and (have.app is distinct from me.app or have.declared = entry.value)
    )
    on conflict (name) do update
    set job_type = excluded.job_type, cron = excluded.cron, timezone = excluded.timezone, payload = excluded.payload,
        catch_up = excluded.catch_up, overlap = excluded.overlap, queue = excluded.queue, priority = excluded.priority,
        jitter = excluded.jitter, grace = excluded.grace, declared = excluded.declared
    where s.app = excluded.app;

    return array(
        select s.name from tickwell.schedules as s
        where s.name = any (array(select jsonb_object_keys(schedules))) and s.app is distinct from me.app
    );
end $$;

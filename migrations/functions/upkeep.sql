-- The leader's chores. Each call does one small batch, and says if there is more.

create or replace function tickwell.prune_jobs(ids bigint[]) returns int
language plpgsql as $$
begin
    with pruned as (delete from tickwell.job_queue where id = any (ids) returning scheduled_for, runs)
    insert into tickwell.pruned_ticks as known (latest)
    select max(scheduled_for) from pruned where runs > 0 having max(scheduled_for) is not null
    on conflict (id) do update set latest = greatest(known.latest, excluded.latest);
    return cardinality(ids);
end $$;

-- A null retention keeps rows for ever.
create or replace function tickwell.prune(
    node text, held_epoch bigint, finished interval, dead interval, audit interval, once interval, batch int
) returns boolean
language plpgsql set enable_seqscan = off set enable_bitmapscan = off set jit = off set lock_timeout = '2s' as $$
declare
    now timestamptz := clock_timestamp();
    most int;
    deleted int;
begin
    if not tickwell.leads(node, held_epoch) then
        return false;
    end if;

    -- A job that was completed in its transaction keeps its lease until its handler returns.
    most := tickwell.prune_jobs(array(
        select id from tickwell.job_queue
        where status in ('done', 'cancelled', 'skipped') and finished_at < now - finished
            and (locked_until is null or locked_until < now)
            -- A tick that was cancelled ahead of time must keep its key until that time has passed.
            and (scheduled_for is null or scheduled_for < now)
        order by finished_at limit batch for update skip locked
    ));
    most := greatest(most, tickwell.prune_jobs(array(
        select id from tickwell.job_queue where status = 'dead' and finished_at < now - dead
        order by finished_at limit batch for update skip locked
    )));

    delete from tickwell.audit_log where id = any (array(
        select id from tickwell.audit_log where at < now - audit order by at limit batch
    ));
    get diagnostics deleted = row_count;
    most := greatest(most, deleted);

    delete from tickwell.once_keys where key = any (array(
        select key from tickwell.once_keys where claimed_at < now - once order by claimed_at limit batch for update skip locked
    ));
    get diagnostics deleted = row_count;
    most := greatest(most, deleted);

    delete from tickwell.nodes where expires_at < now - interval '1 day';
    delete from tickwell.app_releases where live_until < now - interval '90 days';
    delete from tickwell.leader_changes where id <= (select max(id) - 1000 from tickwell.leader_changes);
    return most = batch;
end $$;

create or replace function tickwell.waiting_job_types() returns text[]
language sql stable as $$
    with recursive waiting (job_type) as (
        select ''::text collate "C"
        union all
        select (
            select j.job_type::text from tickwell.job_queue as j
            where j.job_type > waiting.job_type
                and j.status in ('pending', 'failed') and j.held_for is null and (j.gate is null or j.gate = 'open')
            order by j.job_type limit 1
        )
        from waiting where waiting.job_type is not null
    )
    select array(select job_type from waiting where job_type <> '')
$$;

-- Notes which due job types no worker of their queue has, and buries their jobs once that has lasted for
-- `patience`. A queue with no worker at all, or a paused one, just waits. Returns what it noted anew or buried.
create or replace function tickwell.bury_unhandled_jobs(node text, held_epoch bigint, patience interval, batch int)
returns table (type_name text, queue_name text, buried int)
language plpgsql set enable_seqscan = off set enable_bitmapscan = off set jit = off set lock_timeout = '2s' as $$
declare
    now timestamptz := clock_timestamp();
    types text[] := tickwell.waiting_job_types();
begin
    if not tickwell.leads(node, held_epoch) then
        return;
    end if;

    return query
    with unhandled as (
        select distinct lane.job_type collate "C" as job_type, lane.queue collate "C" as queue
        from tickwell.lanes(types) as lane
        where lane.run_at <= now
            and not exists (select from tickwell.paused_queues as p where p.queue = lane.queue collate "C")
            and not (
                select bool_or(lane.job_type = any (n.job_types)) from tickwell.nodes as n
                where n.kind = 'worker' and n.expires_at > now and (n.queues is null or lane.queue = any (n.queues))
            )
    ),
    resolved as (
        delete from tickwell.unhandled_job_types where (job_type, queue) not in (select job_type, queue from unhandled)
    )
    insert into tickwell.unhandled_job_types select job_type, queue, now from unhandled
    on conflict do nothing
    returning job_type::text, queue::text, 0;

    for type_name, queue_name in select job_type, queue from tickwell.unhandled_job_types where since <= now - patience loop
        update tickwell.job_queue
        set status = 'dead', finished_at = now, start_by = null, error_code = 'NO_HANDLER',
            error = format('No live worker of the queue %s has had the job type %s for %s.', queue_name, type_name, patience)
        where id = any (array(
            select id from tickwell.job_queue
            where job_type = type_name and queue = queue_name and run_at <= now
                and status in ('pending', 'failed') and held_for is null and (gate is null or gate = 'open')
            limit batch for update skip locked
        ));
        get diagnostics buried = row_count;
        if buried > 0 then
            return next;
        end if;
    end loop;
end $$;

-- Workers judge ticks as they claim. The leader does so too, so that skips show while no worker is up.
create or replace function tickwell.judge_ticks(node text, held_epoch bigint) returns void
language plpgsql set enable_seqscan = off set enable_bitmapscan = off set jit = off as $$
begin
    if tickwell.leads(node, held_epoch) then
        perform tickwell.judge_missed_ticks(clock_timestamp());
        perform tickwell.judge_overlap(clock_timestamp());
    end if;
end $$;

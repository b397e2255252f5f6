-- Notifications that spare workers the wait for their next survey. PostgreSQL folds equal ones of one transaction.
-- Workers of the first release listen on `tickwell_jobs`, for a queue's name or for '', which means all.

-- Has every worker of the queue survey its lanes.
create or replace function tickwell.wake_workers(queue text default '') returns void
language plpgsql as $$
begin
    perform pg_notify('tickwell_jobs', queue), pg_notify('tickwell_lanes', '');
end $$;

-- Names a lane, and a time from which to look in it. That is coarse, so that many jobs make one hint.
create or replace function tickwell.lane_hint(job_type text, queue text, priority text, live int, run_at timestamptz)
returns json
language sql stable
return json_build_array(job_type, queue, priority, live, trunc(extract(epoch from
    case when run_at >= now() then now() else date_trunc('minute', run_at) end
), 3));

create or replace function tickwell.hint_lane(hint json) returns void
language plpgsql as $$
begin
    perform pg_notify('tickwell_jobs', hint ->> 1), pg_notify('tickwell_lanes', hint::text);
end $$;

-- Commits that notify take one server-wide lock and cannot share a disk flush. A statement that commits
-- at once may therefore leave the hint to another that is under way: workers look again soon after a hint.
create or replace function tickwell.hint_new_jobs(
    job_type text, queue text, priority text, run_at timestamptz, commits_at_once boolean
) returns void
language plpgsql as $$
begin
    if not commits_at_once or run_at < now()
        or pg_try_advisory_xact_lock(hashtext('tickwell.hint'), hashtext(job_type || queue || priority))
    then
        perform tickwell.hint_lane(tickwell.lane_hint(job_type, queue, priority, 0, run_at));
    end if;
end $$;

create or replace function tickwell.tick() returns void
language plpgsql as $$
begin
    perform pg_notify('tickwell_schedules', ''), tickwell.wake_workers();
end $$;

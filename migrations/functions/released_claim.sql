-- The claim that workers of the first release call: a judgement, a survey and its visits in one.

-- Claims up to `slots` due jobs: higher priorities first, then the lane whose head has waited longest.
-- A last row without an id says in `wait` how many seconds remain until there may be more to do, and gives
-- a bookmark for the next claim: the head of the oldest lane, in Unix seconds.
create or replace function tickwell.claim_jobs(
    worker text, lease interval, job_types jsonb, queues text[], slots int, bookmark float8 default null
)
returns table (
    job_id bigint, run int, attempt int, budget int, crash_count int, type_name text, queue_name text,
    payload_json text, key text, schedule_name text, tick timestamptz, owner text, gated boolean, trace text,
    wait float8, next_bookmark float8
)
language plpgsql
set enable_seqscan = off set enable_bitmapscan = off set jit = off set plan_cache_mode = force_generic_plan
set extra_float_digits = 1
as $$
declare
    now float8 := date_part('epoch', clock_timestamp());
    next_due float8 := date_part('epoch', tickwell.next_judgement('-infinity'));
    names text[] := array(select jsonb_object_keys(job_types));
    lane record;
    since float8;
    visit jsonb;
    report json;
    oldest float8;
    contended_rank int := 2;
begin
    perform tickwell.require_primary();
    -- These workers expect to wait for the table, which `take_jobs` would not.
    lock table tickwell.job_queue in row exclusive mode;
    if next_due <= now then
        next_due := (tickwell.judge_due_ticks()).judge_at;
    end if;

    for lane in
        select job_type, queue, priority, live, tickwell.priority_rank(priority) as rank,
               date_part('epoch', min(run_at)) as head,
               date_part('epoch', min(min(run_at)) over ()) as oldest_head,
               bool_or(held) or job_types -> job_type ? 'limits' as ruled,
               -- The test kit's claim says so: unlike these workers, it knows a workflow's records.
               job_types -> job_type ? 'resumes' as resumes
        from tickwell.open_lanes(names, queues, to_timestamp(bookmark))
        where slots > 0 group by job_type, queue, priority, live order by rank, head
    loop
        oldest := lane.oldest_head;
        exit when slots = 0 or lane.rank > contended_rank;
        if lane.head > now then
            next_due := least(next_due, lane.head);
            continue;
        end if;
        -- A lane is never left, for a lower one or for sleep, with a due job hidden before the bookmark.
        foreach since in array case when lane.head >= bookmark then array[lane.head, 0] else array[lane.head] end loop
            visit := jsonb_build_object(
                'job_type', lane.job_type, 'queue', lane.queue, 'priority', lane.priority, 'live', lane.live,
                'slots', slots, 'since', since::text, 'since_id', 0
            );
            if not lane.resumes then
                visit := tickwell.pass_over_recorded_jobs(
                    row(lane.job_type, lane.queue, lane.priority, lane.live), visit
                );
            end if;
            visit := jsonb_build_array(visit);
            for job_id, run, attempt, budget, crash_count, type_name, queue_name, payload_json, key, schedule_name,
                tick, owner, gated, trace in
                select * from tickwell.take_jobs(
                    worker, lease, job_types, case when not lane.ruled then visit end,
                    case when lane.ruled then visit end, slots, null, null
                )
            loop
                if run > 1 and job_id is not null and not lane.resumes and tickwell.unclaim_if_recorded(job_id) then
                    contended_rank := lane.rank;
                    next_due := least(next_due, now + 0.05);
                elsif job_id is not null then
                    slots := slots - 1;
                    return next;
                end if;
            end loop;
            exit when slots = 0;
            -- These workers do not repeat a visit that left slots, so they must hear of the lane's next job now.
            report := coalesce(payload_json::json, json_build_array(null, tickwell.next_due(visit, to_timestamp(now))));
            next_due := least(next_due, (report #>> '{0,0,6}')::float8, (report #>> '{1,0,4}')::float8);
        end loop;
        if report #>> '{0,0,8}' = 'contended' then
            contended_rank := lane.rank;
            next_due := least(next_due, now + 0.005);
        end if;
    end loop;

    wait := next_due - date_part('epoch', clock_timestamp());
    next_bookmark := oldest;
    return next;
end $$;

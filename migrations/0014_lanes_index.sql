-- Live ticks get lanes of their own, so that no backlog stands before them.
create index concurrently job_queue_lanes on tickwell.job_queue
    (job_type, queue, priority, ((schedule is not null and tick_kind is null)::int), run_at, id)
    where status in ('pending', 'failed') and held_for is null and (gate is null or gate = 'open');

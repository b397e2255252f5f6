create index concurrently job_queue_held_lanes on tickwell.job_queue
    (job_type, queue, priority, ((schedule is not null and tick_kind is null)::int), held_for, run_at, id)
    where held_for is not null;

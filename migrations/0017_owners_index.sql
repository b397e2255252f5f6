-- A job for later is not in here until it is due and a worker has sorted it, so its owner costs no claim anything.
create index concurrently job_queue_owners on tickwell.job_queue
    (job_type, queue, priority, ((schedule is not null and tick_kind is null)::int), (coalesce(fair_owner, org)), run_at, id)
    where (fair_owner is not null or (org is not null and run_at <= created_at))
        and status in ('pending', 'failed') and held_for is null and (gate is null or gate = 'open');

create index concurrently job_queue_turns on tickwell.job_queue
    (gate, schedule, (coalesce(tick_kind, 'live')), scheduled_for, id)
    where gate in ('turn', 'parked', 'open') and finished_at is null;

-- Only other functions called these.
drop function
    tickwell.hint_new_job, tickwell.judge_overlap, tickwell.judge_missed_ticks, tickwell.release_held_jobs,
    tickwell.pick_within_limits, tickwell.pick_from_lane, tickwell.evict_stale_transactions,
    tickwell.keys_in_use(text, jsonb);

-- Ending the sessions of frozen or cut-off nodes, whose locks would otherwise outlive them.
--
-- A name proves nothing: a pooler may pass it on to the application's own sessions. So each kind of session needs
-- more evidence, and every eviction, done or refused, is a warning that the node logs.

create or replace function tickwell.end_session(victim int, began timestamptz, reason text) returns void
language plpgsql as $$
begin
    -- The view stands still within a transaction, and the session may have moved on.
    perform pg_stat_clear_snapshot();
    if (select pg_terminate_backend(pid) from pg_stat_activity where pid = victim and xact_start = began) then
        raise warning 'Ended session %: %.', victim, reason using errcode = 'TW001';
    end if;
exception when insufficient_privilege then
    raise warning 'Could not end session % (%): %.', victim, reason, sqlerrm using errcode = 'TW002';
end $$;

-- A node can stall in the middle of a statement. The evidence is that statement's text: nodes tag theirs, and those
-- of the first release call functions that no application does.
create or replace function tickwell.evict_stalled_nodes(patience interval) returns void
language plpgsql as $$
begin
    perform tickwell.end_session(pid, xact_start, application_name || ' stalled in a statement')
    from pg_stat_activity
    where datname = current_database() and usename = session_user and starts_with(application_name, 'tickwell-node ')
        and wait_event_type = 'Client' and xact_start < clock_timestamp() - patience
        and (starts_with(query, '/* tickwell-node */') or query ~ ('^[[:space:]]*select ([*] from )?tickwell[.]('
            'claim_jobs|finish_jobs|renew_attempts|reclaim_jobs|release_unseen_jobs|declare_schedules|'
            'report_node|hold_lease|leads|resign|store_expansion|close_span|prune|'
            'bury_unhandled_jobs|judge_ticks|count_endings)[(]'));
end $$;

-- `job.transaction()` names its attempt for the length of the transaction. The evidence is that this attempt is on
-- record, and that the transaction began during it. It is stale once the attempt has failed, or if the job is `lost`.
create or replace function tickwell.evict_stale_attempts(lost bigint[]) returns void
language plpgsql as $$
begin
    perform tickwell.end_session(pid, xact_start, format('the attempt at job %s is over', named[1]))
    from pg_stat_activity, regexp_match(application_name, '^tickwell-job ([0-9]{1,18})[.]([0-9]{1,9})$') as named
    where datname = current_database() and usename = session_user and named is not null and coalesce(
        (
            select xact_start between started_at and finished_at from tickwell.failed_attempts
            where job_id = named[1]::bigint and run = named[2]::int
        ),
        (
            select id = any (lost) and runs = named[2]::int and xact_start >= started_at
            from tickwell.job_queue where id = named[1]::bigint
        )
    );
end $$;

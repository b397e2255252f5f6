-- What attempts say about themselves while they run: their progress, and their last log lines.

-- Only a job's current attempt can write. Nothing here locks or changes a job's row.
create or replace function tickwell.write_notes(worker text, notes jsonb) returns void
language plpgsql set enable_seqscan = off set enable_bitmapscan = off set jit = off set lock_timeout = '500ms' as $$
begin
    with written as (
        insert into tickwell.attempt_notes
        select n.id, n.run, n.attempt, n.progress, n.lines, n.dropped
        from jsonb_to_recordset(notes) as n (id bigint, run int, attempt int, progress jsonb, lines jsonb, dropped bigint)
        where (select j.locked_by = worker and j.runs = n.run from tickwell.job_queue as j where j.id = n.id)
        on conflict (job_id, run) do update
        set progress = excluded.progress, lines = excluded.lines, dropped = excluded.dropped
        returning job_id, run
    )
    -- A job that snoozes can run without end.
    delete from tickwell.attempt_notes as old using written
    where written.run > 10 and old.job_id = written.job_id and old.run <= written.run - 10;
end $$;

create or replace function tickwell.delete_notes() returns trigger
language plpgsql set enable_seqscan = off as $$
declare
    ids bigint[] := array(select id from deleted_jobs where runs > 0);
begin
    -- A role that may delete jobs may have been granted that before there were notes.
    if ids <> '{}' and has_table_privilege('tickwell.attempt_notes', 'delete') then
        delete from tickwell.attempt_notes where job_id = any (ids);
    end if;
    return null;
end $$;

create or replace trigger delete_notes after delete on tickwell.job_queue
    referencing old table as deleted_jobs for each statement execute function tickwell.delete_notes();

-- What the indexes of `job_queue` compute, and a job's attempts.
--
-- Indexes store the answers of the first two functions, so neither may ever answer differently.

create or replace function tickwell.priority_rank(priority text) returns int
language sql immutable
return case priority when 'high' then 0 when 'normal' then 1 else 2 end;

-- 1 while a job holds its idempotency key. Afterwards null, which clashes with nothing in a unique index.
-- As that index's predicate, the same condition would keep a plain search by key from using it.
create or replace function tickwell.key_held(key_scope text, finished_at timestamptz) returns int
language sql immutable
return case when key_scope is null or (key_scope = 'unfinished' and finished_at is null) then 1 end;


create or replace view tickwell.job_attempts as
    select job_id, attempt, worker, started_at, finished_at, error_code, error, traceback, run
    from tickwell.failed_attempts
    union all
    select id, attempts, locked_by, started_at, finished_at, null, null, null, runs
    from tickwell.job_queue
    where status in ('running', 'done');

-- A foreign key would do this row by row, and would tax every update of a job.
create or replace function tickwell.delete_attempts() returns trigger
language plpgsql as $$
declare
    ids bigint[] := array(select id from deleted_jobs where runs > 1 or (runs = 1 and status <> 'done'));
begin
    if ids <> '{}' then
        delete from tickwell.failed_attempts where job_id = any (ids);
    end if;
    return null;
end $$;

create or replace trigger delete_attempts after delete on tickwell.job_queue
    referencing old table as deleted_jobs for each statement execute function tickwell.delete_attempts();

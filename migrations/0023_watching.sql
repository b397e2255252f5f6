-- PostgreSQL 15.20 adds no column with a default to a table whose row type is in a body that is not quoted.
create or replace function tickwell.definition(schedule tickwell.schedules) returns jsonb
language sql stable as $$
    select to_jsonb(schedule) - '{app,declared,expand_from,deferred_until,error,version,created_at,updated_at}'::text[]
$$;

alter table tickwell.schedules
    add column alert_after interval check (alert_after between '1 second' and '366 days'),
    add column ping text constraint ping_must_be_a_web_address_or_the_name_of_a_secret
        check (length(ping) <= 2000 and ping ~* '^([a-z0-9_]{1,100}|https?://[^/?#@[:space:]]+([/?][^[:space:]]*)?)$'),
    -- Ticks before this instant are not expected: the schedule was paused, unwatched or on another timetable.
    add column watched_from timestamptz,
    -- The oldest tick that no success had covered at the last look.
    add column watched_tick timestamptz,
    -- When to look again. Null while nothing can become overdue.
    add column watch_at timestamptz,
    -- Whether `watched_tick` has had its time.
    add column overdue boolean not null default false;

-- Of watched schedules: the newest tick that has succeeded, and the latest time at which any did. It outlasts pruning.
create table tickwell.last_successes (
    schedule     text collate "C" primary key,
    tick         timestamptz not null,
    finished_at  timestamptz not null
) with (fillfactor = 70);

-- A schedule that is overdue, or whose recovery is still to be announced.
create table tickwell.outages (
    schedule       text collate "C" primary key,
    tick           timestamptz not null,
    reason         text not null,
    opened_at      timestamptz not null,
    ended_at       timestamptz,
    ending         text,
    announced      boolean not null default false,
    -- One replica at a time sends the message.
    sending_until  timestamptz not null default '-infinity'
);

-- The node that will say so if the database goes away. It is chosen ahead, since nobody can agree on one afterwards.
create table tickwell.alert_speaker (
    id          int primary key default 1 check (id = 1),
    speaker     uuid not null,
    expires_at  timestamptz not null
);

-- An attempt's progress and last log lines. Apart from its job's row, which a handler's transaction must find unchanged.
create table tickwell.attempt_notes (
    job_id    bigint not null,
    run       int not null,
    attempt   int not null,
    -- [done, total, message, Unix time]
    progress  jsonb,
    -- [[Unix time, level, text], ...], after `dropped` earlier ones.
    lines     jsonb not null,
    dropped   bigint not null,
    primary key (job_id, run)
) with (autovacuum_vacuum_scale_factor = 0.02);

-- Each job type's work in each queue, in steps of several lengths. `failed` counts attempts.
create table tickwell.type_steps (
    minutes    int not null,
    at         timestamptz not null,
    queue      text collate "C" not null,
    job_type   text collate "C" not null,
    done       bigint not null,
    failed     bigint not null,
    -- How many attempts fell into each `tickwell.duration_bucket`.
    durations  jsonb not null,
    primary key (minutes, at, queue, job_type)
) with (fillfactor = 70);

-- What a job has done, or waits for. A run skips the records that have finished.
create table tickwell.job_steps (
    job_id       bigint not null,
    name         text collate "C" not null,
    -- 'step', 'sleep', 'signal' or 'gather'.
    kind         text collate "C" not null,
    -- The last run that came to it. A job waits only for what its last run did, since a deploy may remove a wait.
    run          int not null,
    started_at   timestamptz not null,
    finished_at  timestamptz,
    -- The end of a sleep, or the timeout of a wait for a signal.
    until        timestamptz,
    -- Not jsonb, which would reorder keys: a replay must get what the first run got.
    value        json,
    primary key (job_id, name)
);

-- The first of a name wins. A wait that times out takes the name itself, with no payload, so the two cannot both happen.
create table tickwell.job_signals (
    job_id   bigint not null,
    name     text collate "C" not null,
    payload  jsonb,
    sent_at  timestamptz not null default statement_timestamp(),
    primary key (job_id, name)
);

create table tickwell.job_children (
    parent_id  bigint not null,
    child_id   bigint not null,
    place      int not null,
    -- False for a job that already held the child's key.
    created    boolean not null,
    step       text collate "C" not null,
    -- Its status, error code and error as the gather ended, unless it was done. A later retry changes no replay.
    failure    jsonb,
    primary key (parent_id, step, place)
);

create index job_children_child on tickwell.job_children (child_id);

-- Jobs that could not be woken, or whose children could not be cancelled, because a row was locked.
create table tickwell.workflow_reminders (
    id      bigint generated always as identity primary key,
    job_id  bigint not null
);

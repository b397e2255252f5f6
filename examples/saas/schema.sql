create table users (
    id             bigint generated always as identity primary key,
    email          text not null unique,
    plan           text not null default 'trial',
    trial_ends_at  timestamptz
);

create table plan_changes (
    user_id     bigint not null references users,
    new_plan    text not null,
    reason      text not null,
    changed_at  timestamptz not null default now()
);

create table usage (
    user_id  bigint not null references users,
    feature  text not null,
    used_at  timestamptz not null
);

create table sessions (
    user_id     bigint not null references users,
    expires_at  timestamptz not null
);

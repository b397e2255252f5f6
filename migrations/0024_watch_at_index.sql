create index concurrently schedules_watch_at on tickwell.schedules (watch_at) where watch_at is not null;

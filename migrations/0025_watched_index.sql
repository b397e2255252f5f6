create index concurrently schedules_watched on tickwell.schedules (overdue, name)
    where alert_after is not null or ping is not null;

schedules:
  - name: digest
    job_type: send_digest
    cron: 0 9 * * mon
    timezone: Europe/Berlin
    starts_at: 2027-01-01
    payload: { country: no, at: 12:30, title: café }
  - name: sweep
    job_type: sweep
    cron: "*/5 * * * *"
    jitter: 90s

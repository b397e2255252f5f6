"""Schedules in files: our own TOML and YAML, crontabs, vercel.json, and Kubernetes' CronJobs."""

"""Cron for a cluster, and the job queue under it, on PostgreSQL."""

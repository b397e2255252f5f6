"""Schedules in files: our own TOML and YAML, crontabs, and vercel.json."""

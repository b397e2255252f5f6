"""Connections to PostgreSQL, and the SQL that runs on them."""

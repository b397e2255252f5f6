"""The private PostgreSQL behind `tickwell dev`, the drill and users' tests."""

"""Numbered SQL files, applied in order by `tickwell migrate`. A released one is never edited."""

"""A worker node: it claims due jobs, runs their handlers, and writes their outcomes."""

"""Adapters for frameworks and services. Each needs its own extra, and `import tickwell` loads none."""

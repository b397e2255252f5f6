drop index concurrently if exists tickwell.job_queue_gates;

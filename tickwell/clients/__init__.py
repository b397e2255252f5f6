"""What an application or an operator calls: enqueueing, and managing jobs, queues and schedules."""

apiVersion: keda.sh/v1alpha1
kind: TriggerAuthentication
metadata:
  name: tickwell-database
spec:
  secretTargetRef:
    - {parameter: connection, name: tickwell-app, key: uri}
---
apiVersion: keda.sh/v1alpha1
kind: ScaledObject
metadata:
  name: tickwell-worker
spec:
  scaleTargetRef:
    name: tickwell-worker
  # Workers register the schedules that code declares, and a tick should not wait for a pod to start.
  minReplicaCount: 1
  maxReplicaCount: 10
  triggers:
    - type: postgresql
      authenticationRef:
        name: tickwell-database
      metadata:
        # The worker's --concurrency.
        targetQueryValue: "10"
        # Running jobs count, so that there are slots for them. Which pod goes is still Kubernetes' choice.
        # The limit bounds the cost.
        query: |
          select count(*) from (
              select from tickwell.job_queue where status = 'running'
              union all
              select from tickwell.job_queue
              where status in ('pending', 'failed') and held_for is null and (gate is null or gate = 'open')
                  and run_at <= now() and queue not in (select queue from tickwell.paused_queues)
              limit 10000
          ) as work

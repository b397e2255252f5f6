apiVersion: postgresql.cnpg.io/v1
kind: Cluster
metadata:
  # The operator makes the Secret `tickwell-app`, whose `uri` the base reads. It always leads to the primary.
  name: tickwell
spec:
  instances: 3
  bootstrap:
    initdb: {database: tickwell, owner: tickwell}
  postgresql:
    # A commit waits for one standby. Without the quorum, a failover could promote the other, and lose jobs.
    synchronous: {method: any, number: 1, dataDurability: required, failoverQuorum: true}
    parameters:
      max_connections: "300"
  storage:
    size: 20Gi
  resources:
    requests: {cpu: "1", memory: 2Gi}
    limits: {memory: 2Gi}

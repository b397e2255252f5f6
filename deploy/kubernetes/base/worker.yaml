apiVersion: apps/v1
kind: Deployment
metadata:
  name: tickwell-worker
spec:
  replicas: 5
  selector:
    matchLabels: {app.kubernetes.io/name: tickwell, app.kubernetes.io/component: worker}
  template:
    metadata:
      labels: {app.kubernetes.io/name: tickwell, app.kubernetes.io/component: worker}
    spec:
      topologySpreadConstraints:
        - topologyKey: kubernetes.io/hostname
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {app.kubernetes.io/name: tickwell, app.kubernetes.io/component: worker}
      containers:
        - name: tickwell
          args: [worker, --app, "jobs:app", --concurrency, "10"]
          resources:
            requests: {cpu: 250m, memory: 256Mi}
            limits: {memory: 1Gi}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: tickwell-worker
spec:
  maxUnavailable: 1
  # A database outage makes every pod unready, which must not block the drain of a node.
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels: {app.kubernetes.io/name: tickwell, app.kubernetes.io/component: worker}

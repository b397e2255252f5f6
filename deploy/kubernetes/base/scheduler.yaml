apiVersion: apps/v1
kind: Deployment
metadata:
  name: tickwell-scheduler
spec:
  replicas: 3
  selector:
    matchLabels: {app.kubernetes.io/name: tickwell, app.kubernetes.io/component: scheduler}
  template:
    metadata:
      labels: {app.kubernetes.io/name: tickwell, app.kubernetes.io/component: scheduler}
    spec:
      topologySpreadConstraints:
        - topologyKey: kubernetes.io/hostname
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {app.kubernetes.io/name: tickwell, app.kubernetes.io/component: scheduler}
      containers:
        - name: tickwell
          args: [scheduler]
          resources:
            requests: {cpu: 100m, memory: 128Mi}
            limits: {memory: 512Mi}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: tickwell-scheduler
spec:
  maxUnavailable: 1
  # A database outage makes every pod unready, which must not block the drain of a node.
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels: {app.kubernetes.io/name: tickwell, app.kubernetes.io/component: scheduler}

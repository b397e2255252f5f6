apiVersion: apps/v1
kind: Deployment
metadata:
  name: tickwell-web
spec:
  replicas: 2
  selector:
    matchLabels: {app.kubernetes.io/name: tickwell, app.kubernetes.io/component: web}
  template:
    metadata:
      labels: {app.kubernetes.io/name: tickwell, app.kubernetes.io/component: web}
    spec:
      topologySpreadConstraints:
        - topologyKey: kubernetes.io/hostname
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {app.kubernetes.io/name: tickwell, app.kubernetes.io/component: web}
      containers:
        - name: tickwell
          args: [web, --host, 0.0.0.0, --port, "8000"]
          resources:
            requests: {cpu: 100m, memory: 192Mi}
            limits: {memory: 512Mi}
          env:
            - name: TICKWELL_API_TOKEN
              valueFrom:
                secretKeyRef: {name: tickwell-tokens, key: api, optional: true}
            - name: TICKWELL_READ_TOKEN
              valueFrom:
                secretKeyRef: {name: tickwell-tokens, key: read, optional: true}
            - name: CRON_SECRET
              valueFrom:
                secretKeyRef: {name: tickwell-tokens, key: cron, optional: true}
          lifecycle:
            # Requests still arrive until the Service has dropped this pod.
            preStop:
              exec: {command: [sleep, "5"]}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: tickwell-web
spec:
  maxUnavailable: 1
  # A database outage makes every pod unready, which must not block the drain of a node.
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels: {app.kubernetes.io/name: tickwell, app.kubernetes.io/component: web}
---
apiVersion: v1
kind: Service
metadata:
  name: tickwell-web
spec:
  selector: {app.kubernetes.io/name: tickwell, app.kubernetes.io/component: web}
  ports:
    - {name: http, port: 80, targetPort: http}

apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: tickwell-postgres
spec:
  serviceName: tickwell-postgres
  selector:
    matchLabels: {app.kubernetes.io/name: tickwell-postgres}
  template:
    metadata:
      labels: {app.kubernetes.io/name: tickwell-postgres}
    spec:
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 999
        runAsGroup: 999
        fsGroup: 999
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: postgres
          image: postgres:17
          env:
            - {name: POSTGRES_USER, value: tickwell}
            # The server must own its folder, and the root of a volume belongs to root.
            - {name: PGDATA, value: /var/lib/postgresql/data/tickwell}
            - name: POSTGRES_PASSWORD
              valueFrom:
                secretKeyRef: {name: tickwell-app, key: password}
          readinessProbe:
            exec: {command: [pg_isready, -h, 127.0.0.1, -U, tickwell]}
          resources:
            requests: {cpu: 100m, memory: 256Mi}
            limits: {memory: 1Gi}
          volumeMounts:
            - {name: data, mountPath: /var/lib/postgresql/data}
          securityContext:
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
  volumeClaimTemplates:
    - metadata:
        name: data
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 1Gi}
---
apiVersion: v1
kind: Service
metadata:
  name: tickwell-postgres
spec:
  clusterIP: None
  selector: {app.kubernetes.io/name: tickwell-postgres}
  ports:
    - {name: postgres, port: 5432}

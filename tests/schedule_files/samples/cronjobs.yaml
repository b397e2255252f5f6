# Nightly work
apiVersion: v1
kind: ConfigMap
metadata:
  name: reports
data:
  edition: weekly
---
apiVersion: batch/v1
kind: CronJob
metadata:
  name: export
  namespace: shop
spec:
  schedule: "30 2 * * 1-5"
  timeZone: Europe/Berlin
  concurrencyPolicy: Forbid
  startingDeadlineSeconds: 600
  suspend: true
  jobTemplate:
    spec:
      backoffLimit: 2
      activeDeadlineSeconds: 3600
      template:
        spec:
          restartPolicy: Never
          serviceAccountName: exporter
          containers:
            - name: export
              image: shop:1.4
              workingDir: /srv/shop
              command: [python, manage.py]
              args: [export, --title, "Café $(EDITION)"]
              env:
                - name: EDITION
                  value: nightly
                - name: DATABASE_URL
                  valueFrom:
                    secretKeyRef: {name: shop-db, key: uri}
              resources:
                limits: {memory: 1Gi}
---
apiVersion: batch/v1beta1
kind: CronJob
metadata:
  name: sweep
spec:
  schedule: "@hourly"
  jobTemplate:
    spec:
      template:
        spec:
          restartPolicy: OnFailure
          containers:
            - name: sweep
              image: shop:1.4
              command: [/bin/sh, -c, "date; echo swept"]

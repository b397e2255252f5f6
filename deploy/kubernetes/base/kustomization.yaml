apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - scheduler.yaml
  - worker.yaml
  - web.yaml
configMapGenerator:
  - name: tickwell
    literals:
      - TICKWELL_HEALTH_HOST=0.0.0.0
      - TICKWELL_HEALTH_PORT=8000
      - TICKWELL_SHUTDOWN_GRACE=25s
patches:
  - path: pod.yaml
    target:
      kind: Deployment

# The demo schedules, on a PostgreSQL of their own. Not for production: one replica, and a known password.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: tickwell-demo
resources:
  - namespace.yaml
  - postgres.yaml
  - ../../base
secretGenerator:
  - name: tickwell-app
    literals:
      - password=demo-only
      - uri=postgresql://tickwell:demo-only@tickwell-postgres/tickwell
replicas:
  - {name: tickwell-worker, count: 2}
  - {name: tickwell-web, count: 1}
patches:
  - target: {kind: Deployment, name: tickwell-worker}
    patch: |
      - {op: replace, path: /spec/template/spec/containers/0/args/2, value: "tickwell.cli.demo:app"}

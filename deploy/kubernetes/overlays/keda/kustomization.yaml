apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - ../../base
  - scaling.yaml
configurations:
  - references.yaml
patches:
  # Or every apply would undo the scaling.
  - target: {kind: Deployment, name: tickwell-worker}
    patch: |
      - {op: remove, path: /spec/replicas}

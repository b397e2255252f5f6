apiVersion: v1
kind: Namespace
metadata:
  name: tickwell-demo
  labels:
    pod-security.kubernetes.io/enforce: restricted

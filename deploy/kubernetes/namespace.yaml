apiVersion: v1
kind: Namespace
metadata:
  name: tardis
  labels:
    pod-security.kubernetes.io/enforce: privileged

apiVersion: node.k8s.io/v1
kind: RuntimeClass
metadata:
  name: tardis
  labels: {{- include "tardis.labels" . | nindent 4 }}
handler: tardis
scheduling:
  nodeSelector:
    tardis/ready: "true"

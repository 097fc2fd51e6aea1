apiVersion: node.k8s.io/v1
kind: RuntimeClass
metadata:
  name: tardis
handler: tardis
# A pod of this class only ever moves to a node that the DaemonSet has set up.
scheduling:
  nodeSelector:
    tardis: enabled

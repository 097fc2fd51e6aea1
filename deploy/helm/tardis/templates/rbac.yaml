apiVersion: v1
kind: ServiceAccount
metadata:
  name: tardis
  namespace: {{ .Release.Namespace }}
  labels: {{- include "tardis.labels" . | nindent 4 }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: tardis
  labels: {{- include "tardis.labels" . | nindent 4 }}
# reporter-policy.yaml holds each change of a node or a pod to the reporter's own node.
rules:
  - { apiGroups: [""], resources: [events], verbs: [create] }
  # To label and cordon a node, and to mark a pod as disrupted.
  - { apiGroups: [""], resources: [nodes, pods/status], verbs: [patch] }
  # To see that a pod is being deleted, and to delete one whose node is going away.
  - { apiGroups: [""], resources: [pods], verbs: [get, delete] }
  # To see that no pod will replace one that is stopped.
  - { apiGroups: [""], resources: [namespaces], verbs: [get] }
  - { apiGroups: [batch], resources: [jobs], verbs: [get] }
  - { apiGroups: [apps], resources: [deployments, replicasets], verbs: [get] }
  # Every node can read and write the whole store, and these only show that.
  - { apiGroups: [tardis.internal], resources: [checkpoints], verbs: [get, list, watch, create, delete] }
  - { apiGroups: [tardis.internal], resources: [checkpoints/status], verbs: [patch] }
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  name: tardis
  labels: {{- include "tardis.labels" . | nindent 4 }}
roleRef: { apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: tardis }
subjects:
  - { kind: ServiceAccount, name: tardis, namespace: {{ .Release.Namespace }} }

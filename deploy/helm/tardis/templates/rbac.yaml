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
# reporter-policy.yaml holds each change to the reporter's own node.
rules:
  - { apiGroups: [""], resources: [events], verbs: [create] }
  # To label and cordon a node, and to mark a pod as disrupted.
  - { apiGroups: [""], resources: [nodes, pods/status], verbs: [patch] }
  # To see that a pod is being deleted, and to delete one whose node is going away.
  - { apiGroups: [""], resources: [pods], verbs: [get, delete] }
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  name: tardis
  labels: {{- include "tardis.labels" . | nindent 4 }}
roleRef: { apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: tardis }
subjects:
  - { kind: ServiceAccount, name: tardis, namespace: {{ .Release.Namespace }} }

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
rules:
  - { apiGroups: [""], resources: [events, pods/eviction], verbs: [create] }
  # To label and cordon a node, and to mark a pod as disrupted.
  - { apiGroups: [""], resources: [nodes, pods/status], verbs: [patch] }
  # To see that a pod of a Job that is not indexed is being deleted.
  - { apiGroups: [""], resources: [pods], verbs: [get] }
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  name: tardis
  labels: {{- include "tardis.labels" . | nindent 4 }}
roleRef: { apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: tardis }
subjects:
  - { kind: ServiceAccount, name: tardis, namespace: {{ .Release.Namespace }} }

apiVersion: v1
kind: ServiceAccount
metadata:
  name: tardis-controller
  namespace: {{ .Release.Namespace }}
  labels: {{- include "tardis.controllerLabels" . | nindent 4 }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: tardis-controller
  labels: {{- include "tardis.controllerLabels" . | nindent 4 }}
rules:
  - { apiGroups: [tardis.internal], resources: [checkpoints, checkpoints/status], verbs: [list, watch, patch] }
  - { apiGroups: [batch], resources: [jobs], verbs: [get, list, watch] }
  - { apiGroups: [apps], resources: [replicasets, statefulsets], verbs: [get, list, watch] }
  # To give a pod its tag again, and to have one replaced that cannot be restored where it is.
  - { apiGroups: [""], resources: [pods], verbs: [get, list, watch, patch, delete] }
  - { apiGroups: [""], resources: [pods/status], verbs: [patch] }
  - { apiGroups: [""], resources: [nodes], verbs: [list] }
  - { apiGroups: [""], resources: [events], verbs: [create] }
  - apiGroups: [admissionregistration.k8s.io]
    resources: [mutatingwebhookconfigurations]
    resourceNames: [tardis-controller]
    verbs: [list, watch, patch]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  name: tardis-controller
  labels: {{- include "tardis.controllerLabels" . | nindent 4 }}
roleRef: { apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: tardis-controller }
subjects:
  - { kind: ServiceAccount, name: tardis-controller, namespace: {{ .Release.Namespace }} }
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: tardis-controller
  namespace: {{ .Release.Namespace }}
  labels: {{- include "tardis.controllerLabels" . | nindent 4 }}
rules:
  - { apiGroups: [""], resources: [secrets], resourceNames: [tardis-controller], verbs: [get, patch] }
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: tardis-controller
  namespace: {{ .Release.Namespace }}
  labels: {{- include "tardis.controllerLabels" . | nindent 4 }}
roleRef: { apiGroup: rbac.authorization.k8s.io, kind: Role, name: tardis-controller }
subjects:
  - { kind: ServiceAccount, name: tardis-controller, namespace: {{ .Release.Namespace }} }

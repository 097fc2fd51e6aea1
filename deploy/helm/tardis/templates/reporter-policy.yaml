# All reporters share one service account. A pod's token names its node, and this holds each to that node.
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicy
metadata:
  name: tardis-reporter
  labels: {{- include "tardis.labels" . | nindent 4 }}
spec:
  failurePolicy: Fail
  matchConstraints:
    resourceRules:
      - { apiGroups: [""], apiVersions: [v1], resources: [nodes, pods/status], operations: [UPDATE] }
      - { apiGroups: [""], apiVersions: [v1], resources: [pods], operations: [DELETE] }
      - { apiGroups: [""], apiVersions: [v1], resources: [events], operations: [CREATE] }
  matchConditions:
    - name: by-a-reporter
      expression: request.userInfo.username == 'system:serviceaccount:{{ .Release.Namespace }}:tardis'
  variables:
    - name: own
      expression: request.userInfo.?extra[?'authentication.kubernetes.io/node-name'].orValue([])
    - name: ours
      expression: "['tardis/not-ready', 'startup-taint.cluster-autoscaler.kubernetes.io/tardis']"
    - name: kind
      expression: request.resource.resource
    - name: node
      expression: >-
        variables.kind == 'nodes' ? oldObject.metadata.name :
        variables.kind == 'pods' ? oldObject.spec.?nodeName.orValue('') : object.?source.?host.orValue('')
  validations:
    - expression: variables.node in variables.own
      message: Tardis's reporter may act only on its own node and on that node's pods
    # A node that could label or untaint itself at will could draw any pod, and its Secrets, to itself.
    {{- range list "labels" "annotations" }}
    - expression: >-
        variables.kind == 'events' || request.operation == 'DELETE' ||
        [[object, oldObject], [oldObject, object]].all(pair,
          pair[0].metadata.?{{ . }}.orValue({}).all(key,
            key.startsWith('tardis/') || pair[1].metadata.?{{ . }}[?key] == pair[0].metadata.?{{ . }}[?key]))
      message: Tardis's reporter may change only the {{ . }} that start with tardis/
    {{- end }}
    - expression: >-
        variables.kind != 'nodes' ||
        object.spec.?taints.orValue([]).filter(each, !(each.key in variables.ours)) ==
        oldObject.spec.?taints.orValue([]).filter(each, !(each.key in variables.ours))
      message: Tardis's reporter may change only the taints that wait for Tardis
---
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicyBinding
metadata:
  name: tardis-reporter
  labels: {{- include "tardis.labels" . | nindent 4 }}
spec:
  policyName: tardis-reporter
  validationActions: [Deny]

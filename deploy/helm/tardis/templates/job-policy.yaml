{{- $version := "" }}
{{- range list "v1beta1" "v1" }}
{{- if $.Capabilities.APIVersions.Has (printf "admissionregistration.k8s.io/%s/MutatingAdmissionPolicy" .) }}
{{- $version = . }}
{{- end }}
{{- end }}
{{- if and $version .Values.jobs.ignoreDisruptions }}
# A container that a checkpoint ends exits 137. Without this, each move counts against the Job's backoffLimit.
# The controller's webhook does the same on any cluster, but only while it is up.
apiVersion: admissionregistration.k8s.io/{{ $version }}
kind: MutatingAdmissionPolicy
metadata:
  name: tardis-jobs
  labels: {{- include "tardis.labels" . | nindent 4 }}
spec:
  matchConstraints:
    resourceRules:
      - { apiGroups: [batch], apiVersions: [v1], resources: [jobs], operations: [CREATE] }
  matchConditions:
    - name: runs-on-tardis
      expression: object.spec.template.spec.?runtimeClassName.orValue('') == 'tardis'
    - name: can-have-a-policy
      expression: object.spec.template.spec.?restartPolicy.orValue('') == 'Never' && !has(object.spec.podFailurePolicy)
  failurePolicy: Ignore
  reinvocationPolicy: IfNeeded
  mutations:
    - patchType: JSONPatch
      jsonPatch:
        expression: |
          [
            JSONPatch{op: "add", path: "/spec/podReplacementPolicy", value: "Failed"},
            JSONPatch{op: "add", path: "/spec/podFailurePolicy", value: {
              "rules": [{"action": dyn("Ignore"), "onPodConditions": dyn([{"type": "DisruptionTarget", "status": "True"}])}]
            }}
          ]
---
apiVersion: admissionregistration.k8s.io/{{ $version }}
kind: MutatingAdmissionPolicyBinding
metadata:
  name: tardis-jobs
  labels: {{- include "tardis.labels" . | nindent 4 }}
spec:
  policyName: tardis-jobs
{{- end }}

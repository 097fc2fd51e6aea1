# Not in crds/, which an upgrade would leave out. The objects only show the store: removing one removes no checkpoint.
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: checkpoints.tardis.internal
  labels: {{- include "tardis.labels" . | nindent 4 }}
  annotations:
    helm.sh/resource-policy: keep
spec:
  group: tardis.internal
  scope: Namespaced
  names: { kind: Checkpoint, plural: checkpoints, singular: checkpoint }
  versions:
    - name: v1alpha1
      served: true
      storage: true
      subresources: { status: {} }
      additionalPrinterColumns:
        - { name: Workload, type: string, jsonPath: .status.workload }
        - { name: State, type: string, jsonPath: .status.state }
        - { name: Node, type: string, jsonPath: .status.node }
        - { name: Saved, type: date, jsonPath: .status.savedAt }
        - { name: Size, type: string, jsonPath: .status.size }
        - { name: At risk, type: boolean, jsonPath: .status.atRisk }
        - { name: Request, type: string, jsonPath: .status.request.state }
        - { name: Pod, type: string, jsonPath: .status.pod, priority: 1 }
        - { name: Expires, type: string, jsonPath: .status.expires, priority: 1 }
      schema:
        openAPIV3Schema:
          type: object
          description: >-
            One job of Tardis's, and its checkpoints. To steer it, set the annotation tardis/request to check, save,
            afresh or recover=gen-N.
          properties:
            status:
              type: object
              properties:
                job: { type: string, description: Its name in the store. }
                store: { type: string }
                workload: { type: string }
                state: { type: string, description: As `tardis list` shows it. }
                node: { type: string }
                pod: { type: string }
                group: { type: string }
                savedAt: { type: string, format: date-time, description: When the current checkpoint was taken. }
                size: { type: string, description: Of the current checkpoint. }
                atRisk: { type: boolean, description: Whether the last checkpoint or check found an obstacle. }
                expires: { type: string, description: '"never" while the workload is suspended, or a time once it is deleted.' }
                checkpoints:
                  type: array
                  items:
                    type: object
                    properties:
                      {{- range list "name" "kind" "taken" "size" "note" }}
                      {{ . }}: { type: string }
                      {{- end }}
                findings:
                  type: array
                  description: What the last checkpoint or check found, as `tardis check` shows it.
                  items:
                    type: object
                    properties:
                      {{- range list "verdict" "message" "remedy" }}
                      {{ . }}: { type: string }
                      {{- end }}
                why:
                  type: array
                  description: The job's last starts and troubles, as `tardis why` shows them.
                  items:
                    type: object
                    properties:
                      {{- range list "time" "outcome" "cause" "reason" "remedy" }}
                      {{ . }}: { type: string }
                      {{- end }}
                {{- range $name, $meaning := dict "request" "The last request, and how it has gone." "upkeep" "For the controller: its last note to the store." }}
                {{ $name }}:
                  type: object
                  description: {{ quote $meaning }}
                  properties:
                    {{- range list "asked" "id" "time" "action" "argument" "node" "state" "message" }}
                    {{ . }}: { type: string }
                    {{- end }}
                {{- end }}
                standing: { type: string, description: What the store knows of the workload. }
                stranded: { type: string, description: Set once no node has fitted the checkpoint for cpuWait. }
                owner:
                  type: object
                  properties: { kind: { type: string }, name: { type: string }, uid: { type: string } }
                successor:
                  type: object
                  description: What the webhook gives the pod that carries the job on.
                  properties:
                    {{- range list "seat" "revision" "image" "digest" "restore" "architecture" }}
                    {{ . }}: { type: string }
                    {{- end }}
                    isNamed: { type: boolean }
                    cpu:
                      type: object
                      properties:
                        features: { type: string }
                        without: { type: string }
                        instanceType: { type: string }
                        gpu:
                          type: object
                          properties:
                            driver: { type: string }
                            models: { type: array, items: { type: string } }
{{- range $role, $verbs := dict "view" "get, list, watch" "edit" "patch, update" }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: tardis-{{ $role }}
  labels:
    {{- include "tardis.labels" $ | nindent 4 }}
    rbac.authorization.k8s.io/aggregate-to-{{ $role }}: "true"
rules:
  - { apiGroups: [tardis.internal], resources: [checkpoints], verbs: [{{ $verbs }}] }
{{- end }}

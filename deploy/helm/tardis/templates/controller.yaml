{{- /* An upgrade with --reuse-values has no `controller` at all. */}}
{{- $own := merge (deepCopy (.Values.controller | default dict)) (dict "cpuWait" "1h" "nodeSelector" (dict "kubernetes.io/os" "linux") "tolerations" list) }}
# Two, so that the webhook answers while the node of one is drained. They need no leader.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: tardis-controller
  namespace: {{ .Release.Namespace }}
  labels: {{- include "tardis.controllerLabels" . | nindent 4 }}
spec:
  replicas: {{ dig "replicas" 2 $own }}
  selector:
    matchLabels: {{- include "tardis.controllerLabels" . | nindent 6 }}
  template:
    metadata:
      labels: {{- include "tardis.controllerLabels" . | nindent 8 }}
    spec:
      nodeSelector: {{ toJson $own.nodeSelector }}
      tolerations: {{ toJson ($own.tolerations | default list) }}
      imagePullSecrets: {{ toJson .Values.imagePullSecrets }}
      priorityClassName: system-cluster-critical
      serviceAccountName: tardis-controller
      affinity:
        podAntiAffinity:
          preferredDuringSchedulingIgnoredDuringExecution:
            - weight: 100
              podAffinityTerm:
                topologyKey: kubernetes.io/hostname
                labelSelector:
                  matchLabels: {{- include "tardis.controllerLabels" . | nindent 20 }}
      containers:
        - name: controller
          command: [tardis-node, control]
          {{- include "tardis.image" . | nindent 10 }}
          terminationMessagePolicy: FallbackToLogsOnError
          securityContext:
            runAsNonRoot: true
            runAsUser: 65532
            runAsGroup: 65532
            readOnlyRootFilesystem: true
            allowPrivilegeEscalation: false
            capabilities: { drop: [ALL] }
            seccompProfile: { type: RuntimeDefault }
          env:
            - { name: CPU_WAIT, value: {{ quote $own.cpuWait }} }
            - { name: IGNORE_DISRUPTIONS, value: {{ quote .Values.jobs.ignoreDisruptions }} }
            - { name: ENABLES_ALL, value: {{ .Values.defaults.TARDIS_ENABLE | default "0" | quote }} }
            {{- include "tardis.apiServer" . | nindent 12 }}
          ports:
            - { name: webhook, containerPort: 9443 }
          readinessProbe:
            tcpSocket: { port: webhook }
            periodSeconds: 2
          resources:
            requests: { cpu: 10m, memory: 128Mi }
---
apiVersion: v1
kind: Service
metadata:
  name: tardis-controller
  namespace: {{ .Release.Namespace }}
  labels: {{- include "tardis.controllerLabels" . | nindent 4 }}
spec:
  selector: {{- include "tardis.controllerLabels" . | nindent 4 }}
  ports:
    - { name: webhook, port: 443, targetPort: webhook }
---
# The controller puts the webhook's certificate in.
apiVersion: v1
kind: Secret
metadata:
  name: tardis-controller
  namespace: {{ .Release.Namespace }}
  labels: {{- include "tardis.controllerLabels" . | nindent 4 }}
---
apiVersion: admissionregistration.k8s.io/v1
kind: MutatingWebhookConfiguration
metadata:
  name: tardis-controller
  labels: {{- include "tardis.controllerLabels" . | nindent 4 }}
webhooks:
  {{- range $kind, $template := dict "pods" "object" "jobs" "object.spec.template" }}
  {{- range $scope, $operator := dict "namespace" "In" "label" "NotIn" }}
  - name: {{ $kind }}.{{ $scope }}.tardis.internal
    admissionReviewVersions: [v1]
    sideEffects: None
    # A webhook that is down stops no pod.
    failurePolicy: Ignore
    timeoutSeconds: 3
    clientConfig:
      service: { namespace: {{ $.Release.Namespace }}, name: tardis-controller, path: /{{ $scope }} }
    rules:
      - { apiGroups: [{{ eq $kind "jobs" | ternary "batch" "" | quote }}], apiVersions: [v1], resources: [{{ $kind }}], operations: [CREATE] }
    namespaceSelector:
      matchExpressions:
        - { key: tardis/enable, operator: {{ $operator }}, values: ["true", "1"] }
        - { key: kubernetes.io/metadata.name, operator: NotIn, values: [{{ quote $.Release.Namespace }}] }
    {{- if eq $scope "label" }}
    matchConditions:
      - name: is-for-tardis
        expression: >-
          {{ $template }}.spec.?runtimeClassName.orValue('') == 'tardis' ||
          {{ $template }}.?metadata.?labels[?'tardis/enable'].hasValue()
    {{- end }}
  {{- end }}
  {{- end }}

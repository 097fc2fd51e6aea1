apiVersion: v1
kind: ConfigMap
metadata:
  name: tardis-settings
  namespace: {{ .Release.Namespace }}
  labels: {{- include "tardis.labels" . | nindent 4 }}
data:
  config.toml: {{ include "tardis.settings" . | quote }}
---
apiVersion: v1
kind: ConfigMap
metadata:
  name: tardis-store
  namespace: {{ .Release.Namespace }}
  labels: {{- include "tardis.labels" . | nindent 4 }}
data:
  {{- range $name, $value := .Values.store.variables }}
  {{ $name }}: {{ $value | quote }}
  {{- end }}

{{- if .Values.metrics.podMonitor.enabled }}
{{- if not .Values.metrics.enabled }}{{ fail "metrics.podMonitor needs metrics.enabled" }}{{ end }}
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata:
  name: tardis
  namespace: {{ .Release.Namespace }}
  labels: {{ merge (include "tardis.labels" . | fromYaml) .Values.metrics.podMonitor.labels | toJson }}
spec:
  # The rules expect the scrape job to be named tardis.
  jobLabel: app.kubernetes.io/name
  selector:
    matchLabels: {{- include "tardis.labels" . | nindent 6 }}
  podMetricsEndpoints:
    - port: metrics
{{- end }}
{{- if .Values.metrics.rules.enabled }}
---
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  name: tardis
  namespace: {{ .Release.Namespace }}
  labels: {{ merge (include "tardis.labels" . | fromYaml) .Values.metrics.rules.labels | toJson }}
spec: {{- .Files.Get "files/alerts.yaml" | nindent 2 }}
{{- end }}
{{- if dig "dashboard" "enabled" false .Values.metrics }}
---
apiVersion: v1
kind: ConfigMap
metadata:
  name: tardis-dashboard
  namespace: {{ .Release.Namespace }}
  # Grafana's sidecar looks for this label.
  labels: {{ merge (include "tardis.labels" . | fromYaml) (dict "grafana_dashboard" "1") | toJson }}
data:
  tardis.json: {{ .Files.Get "files/dashboard.json" | quote }}
{{- end }}

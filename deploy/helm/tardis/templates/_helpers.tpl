{{- define "tardis.labels" -}}
app.kubernetes.io/name: tardis
app.kubernetes.io/instance: {{ .Release.Name }}
{{- end }}

{{- define "tardis.hasVariables" -}}
{{ if or .Values.store.credentialsSecret .Values.store.variables }}true{{ end }}
{{- end }}

{{/* A JSON scalar, or a list of them, is also TOML. */}}
{{- define "tardis.settings" -}}
{{- $all := merge (deepCopy .Values.settings) (dict "cloud" .Values.cloud) }}
{{- if not (hasKey $all "kubernetes_jobs") }}{{ $_ := set $all "kubernetes_jobs" true }}{{ end }}
{{- $_ := set $all "metrics_address" (printf "%s:%d" (ternary "0.0.0.0" "127.0.0.1" .Values.metrics.enabled) (int .Values.metrics.port)) }}
{{- with .Values.store.url }}{{ $_ := set $all "store_url" . }}{{ end }}
{{- if include "tardis.hasVariables" . }}{{ $_ := set $all "store_env_file" "/etc/tardis/store.env" }}{{ end }}
{{- if include "tardis.keySecret" . }}{{ $_ := set $all "encryption_key_file" "/etc/tardis/keys" }}{{ end }}
{{- if include "tardis.inTheClear" . }}{{ $_ := set $all "allow_unencrypted" true }}{{ end }}
{{- with include "tardis.clearUntil" . }}{{ $all = merge $all (dict "allow_unencrypted_until" .) }}{{ end }}
{{- if not (or $all.store_url $all.checkpoint_dir .Values.defaults.TARDIS_NETWORKFS_HOST_PATH .Values.defaults.TARDIS_ENABLE_MANAGED_EBS) }}
{{- fail "Checkpoints would die with their node. Set store.url, or defaults.TARDIS_NETWORKFS_HOST_PATH" }}
{{- end -}}
# Written by Tardis's Helm chart. Change its values, not this file.
{{- range $key, $value := $all }}
{{ $key }} = {{ toJson $value }}
{{- end }}

[defaults]
{{- range $name, $value := .Values.defaults }}
{{ $name }} = {{ toJson $value }}
{{- end }}
{{ end }}

{{- define "tardis.controllerLabels" -}}
app.kubernetes.io/name: tardis-controller
app.kubernetes.io/instance: {{ .Release.Name }}
{{- end }}

{{- define "tardis.apiServer" -}}
{{- with .Values.apiServer -}}
- { name: KUBERNETES_SERVICE_HOST, value: {{ splitList ":" . | first | quote }} }
- { name: KUBERNETES_SERVICE_PORT, value: {{ splitList ":" . | last | quote }} }
{{- end }}
{{- end }}

{{- define "tardis.image" -}}
image: {{ printf "%s:%s" .Values.image.repository (.Values.image.tag | default .Chart.AppVersion) | quote }}
imagePullPolicy: {{ .Values.image.pullPolicy }}
{{- end }}

{{- define "tardis.container" -}}
{{ include "tardis.image" . }}
securityContext:
  privileged: true
terminationMessagePolicy: FallbackToLogsOnError
volumeMounts:
  - { name: settings, mountPath: /settings, readOnly: true }
  - { name: host-opt, mountPath: /host/opt }
  - { name: host-settings, mountPath: /host/etc/tardis }
  {{- if include "tardis.hasVariables" . }}
  - { name: store, mountPath: /secrets/store, readOnly: true }
  {{- end }}
  {{- if include "tardis.keySecret" . }}
  - { name: encryption, mountPath: /secrets/encryption, readOnly: true }
  {{- end }}
{{- end }}

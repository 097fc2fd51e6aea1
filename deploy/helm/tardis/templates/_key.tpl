{{/* An upgrade with --reuse-values has no `enabled` at all. */}}
{{- define "tardis.inTheClear" -}}
{{- if eq (toString .Values.encryption.enabled) "false" }}
{{- if .Values.encryption.keySecret }}{{ fail "encryption.enabled is false, and encryption.keySecret names a key. Set only one" }}{{ end -}}
true
{{- end }}
{{- end }}

{{/* Whether the key is the chart's. One that it has made stays in use, whatever the store is now. */}}
{{- define "tardis.ownKey" -}}
{{- if not (or .Values.encryption.keySecret (include "tardis.inTheClear" .)) }}
{{- $hasBucket := or .Values.store.url .Values.settings.allowed_store_urls .Values.defaults.TARDIS_STORE_URL }}
{{- if or $hasBucket (lookup "v1" "Secret" .Release.Namespace "tardis-key") }}true{{ end }}
{{- end }}
{{- end }}

{{- define "tardis.keySecret" -}}
{{ if include "tardis.ownKey" . }}tardis-key{{ else }}{{ .Values.encryption.keySecret }}{{ end }}
{{- end }}

{{/*
Nodes that had no key go on restoring what they stored in the clear for a day, and encrypt it meanwhile.
The time is kept on the Secret, so that no later upgrade moves it. It is a full hour, so that each use agrees.
*/}}
{{- define "tardis.clearUntil" -}}
{{- if include "tardis.ownKey" . }}
{{- $made := lookup "v1" "Secret" .Release.Namespace "tardis-key" }}
{{- if $made }}
{{- dig "metadata" "annotations" "tardis/clear-until" "" $made }}
{{- else if .Release.IsUpgrade }}
{{- dateInZone "2006-01-02T15:00:00Z" (now | dateModify "25h") "UTC" }}
{{- end }}
{{- end }}
{{- end }}

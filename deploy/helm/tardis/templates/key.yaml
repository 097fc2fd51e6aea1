{{- if and (include "tardis.ownKey" .) (not (lookup "v1" "Secret" .Release.Namespace "tardis-key")) }}
{{- if not (lookup "v1" "Namespace" "" "kube-system") }}
{{- fail "Without a cluster to look at, each rendering would make another key. Run `openssl rand -base64 32 | kubectl create secret generic -n NAMESPACE tardis-key --from-file=keys=/dev/stdin` once, and set encryption.keySecret=tardis-key" }}
{{- end }}
{{- if lookup "v1" "ConfigMap" .Release.Namespace "tardis-settings" | dig "data" "config.toml" "" | contains "encryption_key_file" }}
{{- fail "The nodes have a key, and a new one could not read their checkpoints. Name its Secret in encryption.keySecret, or make the Secret tardis-key again from your backup or from a node's /etc/tardis/keys" }}
{{- end }}
# A hook, and only where there is none yet: Helm then leaves it alone in every upgrade, rollback and uninstall.
apiVersion: v1
kind: Secret
metadata:
  name: tardis-key
  namespace: {{ .Release.Namespace }}
  labels: {{- include "tardis.labels" . | nindent 4 }}
  annotations:
    helm.sh/hook: pre-install,pre-upgrade
    helm.sh/resource-policy: keep
    {{- with include "tardis.clearUntil" . }}
    tardis/clear-until: {{ quote . }}
    {{- end }}
stringData:
  keys: {{ printf "%s\n" (randBytes 32) | quote }}
{{- end }}

# The agent runs in the node's own systemd unit, so neither an upgrade nor an uninstall cuts a checkpoint off.
apiVersion: apps/v1
kind: DaemonSet
metadata:
  name: tardis
  namespace: {{ .Release.Namespace }}
  labels: {{- include "tardis.labels" . | nindent 4 }}
spec:
  selector:
    matchLabels: {{- include "tardis.labels" . | nindent 6 }}
  template:
    metadata:
      labels: {{- include "tardis.labels" . | nindent 8 }}
      annotations:
        checksum/settings: {{ include "tardis.settings" . | sha256sum }}
    spec:
      nodeSelector: {{ toJson .Values.nodeSelector }}
      tolerations: {{ toJson .Values.tolerations }}
      imagePullSecrets: {{ toJson .Values.imagePullSecrets }}
      priorityClassName: system-node-critical
      serviceAccountName: tardis
      hostPID: true
      hostNetwork: true
      initContainers:
        - name: install
          command: [tardis-node, install]
          {{- include "tardis.container" . | nindent 10 }}
      containers:
        - name: reporter
          command: [tardis-node, report]
          {{- include "tardis.container" . | nindent 10 }}
          env:
            - name: NODE_NAME
              valueFrom:
                fieldRef: { fieldPath: spec.nodeName }
            {{- include "tardis.apiServer" . | nindent 12 }}
          {{- if .Values.metrics.enabled }}
          ports:
            - { name: metrics, containerPort: {{ .Values.metrics.port }} }
          {{- end }}
          # Once `tardis doctor` has passed.
          readinessProbe:
            exec:
              command: [test, -e, /tmp/ready]
            periodSeconds: 5
            timeoutSeconds: 10
          resources:
            requests: { cpu: 10m, memory: 96Mi }
      volumes:
        - name: settings
          configMap: { name: tardis-settings }
        - name: host-opt
          hostPath: { path: /opt, type: DirectoryOrCreate }
        - name: host-settings
          hostPath: { path: /etc/tardis, type: DirectoryOrCreate }
        {{- if include "tardis.hasVariables" . }}
        - name: store
          projected:
            sources:
              - configMap: { name: tardis-store }
              {{- with .Values.store.credentialsSecret }}
              - secret: { name: {{ quote . }} }
              {{- end }}
        {{- end }}
        {{- with include "tardis.keySecret" . }}
        - name: encryption
          secret:
            secretName: {{ quote . }}
            items: [{ key: keys, path: keys }]
        {{- end }}

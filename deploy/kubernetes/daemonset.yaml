apiVersion: apps/v1
kind: DaemonSet
metadata:
  name: tardis
  namespace: tardis
spec:
  selector:
    matchLabels:
      app.kubernetes.io/name: tardis
  template:
    metadata:
      labels:
        app.kubernetes.io/name: tardis
    spec:
      nodeSelector:
        tardis: enabled
      # The agent must outlast the pods that it looks after, whatever happens to the node.
      priorityClassName: system-node-critical
      tolerations:
        - operator: Exists
      hostPID: true
      hostNetwork: true
      automountServiceAccountToken: false
      initContainers:
        - name: install
          image: tardis-node
          imagePullPolicy: IfNotPresent
          command: [tardis-node, install]
          securityContext:
            privileged: true
          terminationMessagePolicy: FallbackToLogsOnError
          volumeMounts:
            - { name: settings, mountPath: /settings, readOnly: true }
            - { name: host-opt, mountPath: /host/opt }
            - { name: host-settings, mountPath: /host/etc/tardis }
      containers:
        - name: agent
          image: tardis-node
          imagePullPolicy: IfNotPresent
          command: [tardis-node, agent]
          securityContext:
            privileged: true
          terminationMessagePolicy: FallbackToLogsOnError
          # No limits: the checkpoints that the agent takes run in this container's cgroup.
          resources:
            requests: { cpu: 10m, memory: 64Mi }
      volumes:
        - name: settings
          configMap: { name: tardis-settings }
        - name: host-opt
          hostPath: { path: /opt, type: DirectoryOrCreate }
        - name: host-settings
          hostPath: { path: /etc/tardis, type: DirectoryOrCreate }

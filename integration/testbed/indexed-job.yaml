# A Job that spells out all that the chart would give it by default, and keeps its checkpoints in a directory.
apiVersion: batch/v1
kind: Job
metadata:
  name: count
spec:
  completionMode: Indexed
  completions: 2
  parallelism: 2
  # Start the next pod once the old one has ended, and so has its checkpoint.
  podReplacementPolicy: Failed
  # A checkpointed container exits 137. When a drain caused that, it is not one of the job's failures.
  podFailurePolicy:
    rules:
      - action: Ignore
        onPodConditions:
          - type: DisruptionTarget
  template:
    spec:
      runtimeClassName: tardis
      restartPolicy: Never
      # Above Tardis's stop_timeout, so that a job whose checkpoint fails still has time to act on its signal.
      terminationGracePeriodSeconds: 150
      containers:
        - name: worker
          image: python:3-slim
          imagePullPolicy: IfNotPresent
          command:
            - python3
            - -c
            - |
              import os, time
              token = os.urandom(8).hex()  # only in memory: a fresh start would print another
              for count in range(600):
                  print(token, count, flush=True)  # in one write, which no checkpoint splits
                  time.sleep(1)
          env:
            - { name: TARDIS_ENABLE, value: "1" }
            - { name: TARDIS_CHECKPOINT_ON_STOP, value: "1" }
            - { name: TARDIS_CHECKPOINT_INTERVAL, value: 10m } # for a node that dies without a drain
            - { name: TARDIS_NETWORKFS_HOST_PATH, value: /mnt/tardis }
            # Each pod of a Job has a new name, so the worker needs one that lasts.
            - name: JOB_NAME
              valueFrom:
                fieldRef:
                  fieldPath: metadata.labels['batch.kubernetes.io/job-name']
            - name: WORKER
              valueFrom:
                fieldRef:
                  fieldPath: metadata.annotations['batch.kubernetes.io/job-completion-index']
            - { name: TARDIS_JOB, value: $(JOB_NAME).$(WORKER) }

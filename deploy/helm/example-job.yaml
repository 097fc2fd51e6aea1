# Two workers that count for ten minutes. Drain a node, and they count on from where they were.
apiVersion: batch/v1
kind: Job
metadata:
  name: count
spec:
  completions: 2
  parallelism: 2
  template:
    spec:
      runtimeClassName: tardis
      restartPolicy: Never
      containers:
        - name: worker
          image: python:3-slim
          imagePullPolicy: IfNotPresent
          env:
            - { name: TARDIS_ENABLE, value: "1" }
          command:
            - python3
            - -c
            - |
              import os, time
              token = os.urandom(8).hex()  # only in memory: a fresh start would print another
              for count in range(600):
                  print(token, count, flush=True)  # in one write, which no checkpoint splits
                  time.sleep(1)

# Alerts on the metrics of Tardis's agent. They expect the scrape job to be named tardis.
groups:
  - name: tardis
    rules:
      - alert: TardisRestoreFailed
        expr: time() - tardis_last_failure_timestamp_seconds{operation="restore"} < 1800
        labels:
          severity: critical
        annotations:
          summary: "A job on {{ $labels.instance }} was not restored: {{ $labels.reason }}"
          description: "Run `tardis list` and `tardis why JOB` there. `tardis recover` brings a checkpoint back."

      # A stop that races a job's own end fails with not_running, and has lost nothing.
      - alert: TardisCheckpointFailed
        expr: time() - tardis_last_failure_timestamp_seconds{operation="checkpoint", reason!="not_running"} < 900
        labels:
          severity: warning
        annotations:
          summary: "A checkpoint on {{ $labels.instance }} failed: {{ $labels.reason }}"
          description: "Run `tardis why JOB` there. The job's last checkpoint is as it was."

      - alert: TardisCheckpointOverdue
        expr: tardis_checkpoint_age_seconds > 3 * tardis_checkpoint_interval_seconds + 60
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.tardis_job }} has had no checkpoint for three of its intervals"
          description: "Run `tardis why` for it on {{ $labels.instance }}."

      - alert: TardisJobFrozen
        expr: tardis_job_frozen == 1
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.tardis_job }} is frozen, because its claim cannot be renewed"
          description: "Check the store's mount on {{ $labels.instance }}."

      - alert: TardisJobAtRisk
        expr: tardis_job_at_risk == 1
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.tardis_job }} would not survive a move"
          description: "Run `tardis check` for it on {{ $labels.instance }}."

      - alert: TardisAgentDown
        expr: up{job="tardis"} == 0
        for: 5m
        labels:
          severity: critical
        annotations:
          summary: "The agent on {{ $labels.instance }} does not answer"
          description: "Claims lapse and timed checkpoints stop without it. Run `tardis doctor` there."

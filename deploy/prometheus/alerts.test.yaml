# promtool test rules alerts.test.yaml
rule_files: [alerts.yaml]
evaluation_interval: 1m

tests:
  - name: the first failure for a reason alerts, for half an hour
    interval: 1m
    input_series:
      - series: tardis_last_failure_timestamp_seconds{instance="a", operation="restore", reason="mismatch"}
        values: _x10 600x60
    alert_rule_test:
      - {alertname: TardisRestoreFailed, eval_time: 9m}
      - alertname: TardisRestoreFailed
        eval_time: 10m
        exp_alerts:
          - exp_labels: {instance: a, operation: restore, reason: mismatch, severity: critical}
            exp_annotations:
              summary: "A job on a was not restored: mismatch"
              description: "Run `tardis list` and `tardis why JOB` there. `tardis recover` brings a checkpoint back."
      - {alertname: TardisCheckpointFailed, eval_time: 10m}
      - {alertname: TardisRestoreFailed, eval_time: 41m}

  - name: a failed checkpoint alerts, unless the job had ended
    interval: 1m
    input_series:
      - series: tardis_last_failure_timestamp_seconds{instance="a", operation="checkpoint", reason="disk_full"}
        values: 0x30
      - series: tardis_last_failure_timestamp_seconds{instance="a", operation="checkpoint", reason="not_running"}
        values: 0x30
    alert_rule_test:
      - alertname: TardisCheckpointFailed
        eval_time: 1m
        exp_alerts:
          - exp_labels: {instance: a, operation: checkpoint, reason: disk_full, severity: warning}
            exp_annotations:
              summary: "A checkpoint on a failed: disk_full"
              description: "Run `tardis why JOB` there. The job's last checkpoint is as it was."
      - {alertname: TardisCheckpointFailed, eval_time: 16m}

  - name: only a job with an interval can be overdue
    interval: 1m
    input_series:
      - {series: 'tardis_checkpoint_age_seconds{instance="a", tardis_job="default/late"}', values: 0+60x30}
      - {series: 'tardis_checkpoint_interval_seconds{instance="a", tardis_job="default/late"}', values: 120x30}
      - {series: 'tardis_checkpoint_age_seconds{instance="a", tardis_job="default/punctual"}', values: 110x30}
      - {series: 'tardis_checkpoint_interval_seconds{instance="a", tardis_job="default/punctual"}', values: 120x30}
      - {series: 'tardis_checkpoint_age_seconds{instance="a", tardis_job="default/untimed"}', values: 0+60x30}
    alert_rule_test:
      - {alertname: TardisCheckpointOverdue, eval_time: 12m}
      - alertname: TardisCheckpointOverdue
        eval_time: 13m
        exp_alerts:
          - exp_labels: {instance: a, tardis_job: default/late, severity: warning}
            exp_annotations:
              summary: default/late has had no checkpoint for three of its intervals
              description: Run `tardis why` for it on a.

  - name: a job that stays frozen alerts
    interval: 1m
    input_series:
      - {series: 'tardis_job_frozen{instance="a", tardis_job="default/job"}', values: 0 1 0 1 1 0}
    alert_rule_test:
      - {alertname: TardisJobFrozen, eval_time: 1m}
      - alertname: TardisJobFrozen
        eval_time: 4m
        exp_alerts:
          - exp_labels: {instance: a, tardis_job: default/job, severity: critical}
            exp_annotations:
              summary: default/job is frozen, because its claim cannot be renewed
              description: Check the store's mount on a.
      - {alertname: TardisJobFrozen, eval_time: 5m}

  - name: an agent that stays down alerts
    interval: 1m
    input_series:
      - {series: 'up{instance="a", job="tardis"}', values: 1 0x10}
      - {series: 'up{instance="a", job="other"}', values: 1 0x10}
    alert_rule_test:
      - {alertname: TardisAgentDown, eval_time: 5m}
      - alertname: TardisAgentDown
        eval_time: 6m
        exp_alerts:
          - exp_labels: {instance: a, job: tardis, severity: critical}
            exp_annotations:
              summary: The agent on a does not answer
              description: Claims lapse and timed checkpoints stop without it. Run `tardis doctor` there.

  - name: a job that stays at risk alerts
    interval: 1m
    input_series:
      - {series: 'tardis_job_at_risk{instance="a", tardis_job="default/job"}', values: 0 1x7 0}
    alert_rule_test:
      - {alertname: TardisJobAtRisk, eval_time: 5m}
      - alertname: TardisJobAtRisk
        eval_time: 7m
        exp_alerts:
          - exp_labels: {instance: a, tardis_job: default/job, severity: warning}
            exp_annotations:
              summary: default/job would not survive a move
              description: Run `tardis check` for it on a.
      - {alertname: TardisJobAtRisk, eval_time: 9m}

# Prometheus alert rules. console.md says what to do about each. Fit the thresholds to your queues.
groups:
  - name: tasks
    rules:
      - alert: TasksFailing
        # A series begins at a process's first failure, which `increase` alone would miss.
        expr: |
          sum by (queue, task) (
            increase(task_run_duration_seconds_count{outcome="failed"}[10m]) > 0
            or (
              task_run_duration_seconds_count{outcome="failed"}
              unless last_over_time(task_run_duration_seconds_count{outcome="failed"}[1h] offset 10m)
            )
          ) > 0
        labels:
          severity: warning
        annotations:
          summary: '{{ $labels.task }} has failed for good'
          runbook: docs/console.md#tasks-fail

      - alert: TaskAttemptsFailing
        expr: |
          sum by (queue, task) (rate(task_run_duration_seconds_count{outcome=~"failed|retried|postponed"}[5m]))
            / sum by (queue, task) (rate(task_run_duration_seconds_count[5m])) > 0.25
        for: 10m
        labels:
          severity: critical
        annotations:
          summary: 'Over a quarter of the attempts of {{ $labels.task }} fail'
          runbook: docs/console.md#tasks-fail

      - alert: ClientBreakerOpen
        # Half-open counts too: a breaker goes to and fro while its service is down.
        expr: max by (client) (http_client_breaker_state) > 0
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: 'The circuit breaker of {{ $labels.client }} is not closed'
          runbook: docs/console.md#tasks-fail

      - alert: TasksPilingUp
        expr: max by (queue) (task_queue_oldest_waiting_seconds) > 300
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: 'Tasks in {{ $labels.queue }} wait over five minutes for a worker'
          runbook: docs/console.md#tasks-pile-up

      - alert: TasksStalled
        expr: |
          max by (queue) (task_queue_depth{state="waiting"}) > 0
            unless sum by (queue) (rate(task_run_duration_seconds_count[5m])) > 0
        for: 10m
        labels:
          severity: critical
        annotations:
          summary: 'Tasks wait in {{ $labels.queue }}, and no attempt ends'
          runbook: docs/console.md#tasks-stall

      - alert: TaskQueueWithoutWorker
        expr: |
          max by (queue) (task_queue_depth) > 0
            and max by (queue) (task_queue_workers) == 0
        for: 5m
        labels:
          severity: critical
        annotations:
          summary: '{{ $labels.queue }} has tasks and no live worker'
          runbook: docs/console.md#tasks-stall

      - alert: TaskQueueDown
        expr: min(task_queue_up) == 0 or absent(task_queue_up)
        for: 2m
        labels:
          severity: critical
        annotations:
          summary: A process cannot reach the queue's server, or none is scraped
          runbook: docs/console.md#tasks-stall

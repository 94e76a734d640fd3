# promtool test rules test/observability/alerts.test.yml
rule_files: [../../docs/alerts.yml]

tests:
  - name: a healthy fleet with an old failure raises nothing
    interval: 1m
    input_series:
      - { series: task_queue_up, values: 1x40 }
      - { series: 'task_queue_depth{queue="q",state="waiting"}', values: 5x40 }
      - { series: 'task_queue_oldest_waiting_seconds{queue="q"}', values: 2x40 }
      - { series: 'http_client_breaker_state{client="c"}', values: 0x40 }
      - series: task_run_duration_seconds_count{queue="q",task="t",outcome="succeeded"}
        values: 0+60x40
      - series: task_run_duration_seconds_count{queue="q",task="t",outcome="failed"}
        values: 1x40
    promql_expr_test:
      - { expr: ALERTS, eval_time: 30m, exp_samples: [] }

  - name: a process's first failure is seen
    interval: 1m
    input_series:
      - { series: task_queue_up, values: 1x40 }
      - series: task_run_duration_seconds_count{queue="q",task="t",outcome="failed"}
        values: _x25 1x15
    promql_expr_test:
      - expr: &firing count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 30m
        exp_samples: [{ labels: '{alertname="TasksFailing"}', value: 1 }]

  - name: a service is down
    interval: 1m
    input_series:
      - { series: task_queue_up, values: 1x40 }
      - { series: 'http_client_breaker_state{client="c"}', values: 2x27 1 2x10 }
      - series: task_run_duration_seconds_count{queue="q",task="t",outcome="failed"}
        values: 0+60x40
    promql_expr_test:
      - expr: *firing
        eval_time: 30m
        exp_samples:
          - { labels: '{alertname="TasksFailing"}', value: 1 }
          - { labels: '{alertname="TaskAttemptsFailing"}', value: 1 }
          - { labels: '{alertname="ClientBreakerOpen"}', value: 1 }

  - name: no worker has ever run a task
    interval: 1m
    input_series:
      - { series: task_queue_up, values: 1x40 }
      - { series: 'task_queue_depth{queue="q",state="waiting"}', values: 5x40 }
      - series: task_queue_oldest_waiting_seconds{queue="q"}
        values: 0+60x40
    promql_expr_test:
      - expr: *firing
        eval_time: 30m
        exp_samples:
          - { labels: '{alertname="TasksPilingUp"}', value: 1 }
          - { labels: '{alertname="TasksStalled"}', value: 1 }

  - name: the queue's server is away
    interval: 1m
    input_series:
      - { series: task_queue_up, values: 1x20 0x20 }
    promql_expr_test:
      - expr: *firing
        eval_time: 30m
        exp_samples: [{ labels: '{alertname="TaskQueueDown"}', value: 1 }]

  - name: one queue with tasks has no worker, and so has an empty one
    interval: 1m
    input_series:
      - { series: task_queue_up, values: 1x40 }
      - { series: 'task_queue_depth{queue="v",state="delayed"}', values: 1x40 }
      - { series: 'task_queue_workers{queue="v"}', values: 0x40 }
      - { series: 'task_queue_depth{queue="e",state="waiting"}', values: 0x40 }
      - { series: 'task_queue_workers{queue="e"}', values: 0x40 }
      - { series: 'task_queue_depth{queue="q",state="delayed"}', values: 1x40 }
      - { series: 'task_queue_workers{queue="q"}', values: 2x40 }
    promql_expr_test:
      - expr: *firing
        eval_time: 30m
        exp_samples:
          - { labels: '{alertname="TaskQueueWithoutWorker"}', value: 1 }

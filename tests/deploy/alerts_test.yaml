rule_files: [../../docs/deploy/alerts.yaml]

tests:
  - name: a healthy server raises no alert
    interval: 1m
    input_series:
      - {series: 'up{job="swapyard"}', values: 1x40}
      - {series: 'swapyard_evictions_total{model="a", reason="crash"}', values: 0x20 1x20}
      - {series: 'swapyard_evictions_total{model="a", reason="swap"}', values: 0+1x40}
      - {series: 'swapyard_swap_phase_seconds_sum{model="a", phase="load"}', values: 0+6x40}
      - {series: 'swapyard_requests_total{status="200"}', values: 0+100x40}
      - {series: 'swapyard_requests_total{status="502"}', values: 0+1x40}
      - {series: 'swapyard_queue_wait_seconds_bucket{model="a", le="60"}', values: 0+10x40}
      - {series: 'swapyard_queue_wait_seconds_bucket{model="a", le="+Inf"}', values: 0+10x40}
    promql_expr_test:
      - {expr: ALERTS, eval_time: 30m, exp_samples: []}

  - name: each alert fires
    interval: 1m
    input_series:
      - {series: 'up{job="swapyard", instance="x"}', values: 1x20 0x20}
      - {series: 'swapyard_evictions_total{model="a", reason="crash"}', values: 0x20 1x20}
      - {series: 'swapyard_evictions_total{model="a", reason="failed_start"}', values: 0x25 1x15}
      - {series: 'swapyard_swap_phase_seconds_sum{model="a", phase="load"}', values: 0+50x40}
      - {series: 'swapyard_requests_total{status="200"}', values: 0+10x40}
      - {series: 'swapyard_requests_total{status="502"}', values: 0+1x40}
      - {series: 'swapyard_queue_wait_seconds_bucket{model="a", le="300"}', values: 0+1x40}
      - {series: 'swapyard_queue_wait_seconds_bucket{model="a", le="+Inf"}', values: 0+10x40}
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 30m
        exp_samples:
          - {labels: '{alertname="SwapyardDown"}', value: 1}
          - {labels: '{alertname="SwapyardModelFails"}', value: 1}
          - {labels: '{alertname="SwapyardThrashing"}', value: 1}
          - {labels: '{alertname="SwapyardLongWaits"}', value: 1}
          - {labels: '{alertname="SwapyardErrors"}', value: 1}

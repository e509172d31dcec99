groups:
  - name: swapyard
    rules:
      - alert: SwapyardDown
        expr: up{job="swapyard"} == 0
        for: 2m
        annotations:
          summary: swapyard at {{ $labels.instance }} cannot be scraped.

      - alert: SwapyardModelFails
        expr: sum by (instance, model) (increase(swapyard_evictions_total{reason=~"crash|failed_start"}[15m])) >= 2
        annotations:
          summary: "{{ $labels.model }} keeps failing. See: swapyard logs {{ $labels.model }}"

      - alert: SwapyardThrashing
        expr: sum by (instance) (rate(swapyard_swap_phase_seconds_sum[15m])) > 0.4
        for: 15m
        annotations:
          summary: Over 40% of the time goes to swaps. Try the adaptive scheduler, or a longer maxHold.

      - alert: SwapyardLongWaits
        expr: histogram_quantile(0.95, sum by (model, le) (rate(swapyard_queue_wait_seconds_bucket[10m]))) > 120
        for: 10m
        annotations:
          summary: Requests for {{ $labels.model }} wait over two minutes.

      - alert: SwapyardErrors
        expr: sum(rate(swapyard_requests_total{status=~"5.."}[10m])) / sum(rate(swapyard_requests_total[10m])) > 0.05
        for: 10m
        annotations:
          summary: Over 5% of requests fail.

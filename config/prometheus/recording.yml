# Summaries for long ranges and large fleets. Neither the alerts nor the dashboards need them.
# The windows hold several control periods even at the slowest pace, one in 64 s.
groups:
  - name: qsyncd-recording
    rules:
      - record: instance:qsyncd_absolute_offset_seconds:mean15m
        expr: rate(qsyncd_absolute_offset_seconds_sum[15m]) / rate(qsyncd_absolute_offset_seconds_count[15m])
      - record: instance:qsyncd_absolute_offset_seconds:p99_15m
        expr: histogram_quantile(0.99, rate(qsyncd_absolute_offset_seconds_bucket[15m]))
      - record: instance:qsyncd_periods_in_invariant_set:ratio15m
        expr: >
          rate(qsyncd_periods_in_invariant_set_total[15m])
          / sum without (quantized_error) (rate(qsyncd_periods_total[15m]))
      - record: instance:qsyncd_sources_selected:sum
        expr: sum without (source, state) (qsyncd_source_state{state="selected"})
      - record: job:qsyncd_absolute_offset_seconds:p99_15m
        expr: histogram_quantile(0.99, sum by (job, le) (rate(qsyncd_absolute_offset_seconds_bucket[15m])))
      - record: job:qsyncd_error_bound_seconds:max
        expr: max by (job) (qsyncd_error_bound_seconds)
      - record: job:qsyncd_synchronized:avg
        expr: avg by (job) (qsyncd_synchronized)

# promtool test rules config/prometheus/rules.test.yml
# Each alert is quiet, then fires, then clears. Samples are a minute apart.
rule_files:
  - recording.yml
  - alerts.yml

tests:
  - name: QsyncdDown, one missed scrape is tolerated, and other jobs are ignored
    interval: 1m
    input_series:
      - series: up{job="qsyncd", instance="a"}
        values: 1 0 1x2 0x4 1x5
      - series: up{job="node", instance="a"}
        values: 0x15
    alert_rule_test:
      - {alertname: QsyncdDown, eval_time: 6m, exp_alerts: []}
      - alertname: QsyncdDown
        eval_time: 8m
        exp_alerts:
          - exp_labels: {severity: critical, job: qsyncd, instance: a}
            exp_annotations:
              summary: qsyncd on a does not answer
              runbook_url: docs/troubleshooting.md#the-daemon-is-down
      - {alertname: QsyncdDown, eval_time: 11m, exp_alerts: []}

  - name: QsyncdNotScraped, the job has no target
    interval: 1m
    input_series:
      - series: up{job="qsyncd", instance="a"}
        values: 1 stale _x13 1x5
    alert_rule_test:
      - {alertname: QsyncdNotScraped, eval_time: 9m, exp_alerts: []}
      - alertname: QsyncdNotScraped
        eval_time: 12m
        exp_alerts:
          - exp_labels: {severity: warning, job: qsyncd}
            exp_annotations:
              summary: Prometheus has no target in the job qsyncd
              runbook_url: docs/troubleshooting.md#prometheus-gets-no-metrics
      - {alertname: QsyncdNotScraped, eval_time: 16m, exp_alerts: []}

  - name: QsyncdRestarting, two restarts are quiet, and the third is not
    interval: 1m
    input_series:
      - series: qsyncd_uptime_seconds{job="qsyncd", instance="a"}
        values: 600 5 65 5 65 5+60x40
    alert_rule_test:
      - {alertname: QsyncdRestarting, eval_time: 4m, exp_alerts: []}
      - alertname: QsyncdRestarting
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: warning, job: qsyncd, instance: a}
            exp_annotations:
              summary: qsyncd on a restarted 3 times in 30 minutes
              runbook_url: docs/troubleshooting.md#the-daemon-is-down
      - {alertname: QsyncdRestarting, eval_time: 40m, exp_alerts: []}

  - name: QsyncdNotSynchronized, a slow start, and b serves its own time by design
    interval: 1m
    input_series:
      - series: qsyncd_synchronized{job="qsyncd", instance="b"}
        values: 0x20
      - series: qsyncd_server_local{job="qsyncd", instance="b"}
        values: 1x20
      - series: qsyncd_source_state{job="qsyncd", instance="b", source="s", state="standby"}
        values: 1x20
      - series: qsyncd_server_local{job="qsyncd", instance="a"}
        values: 1x14 0x5
      - series: qsyncd_source_state{job="qsyncd", instance="a", source="s", state="unreachable"}
        values: 1x14 0x5
      - series: qsyncd_synchronized{job="qsyncd", instance="a"}
        values: 0x14 1x5
    alert_rule_test:
      - {alertname: QsyncdNotSynchronized, eval_time: 9m, exp_alerts: []}
      - alertname: QsyncdNotSynchronized
        eval_time: 11m
        exp_alerts:
          - exp_labels: {severity: critical, job: qsyncd, instance: a}
            exp_annotations:
              summary: The clock of a is not synchronized
              runbook_url: docs/troubleshooting.md#the-clock-is-not-synchronized
      - {alertname: QsyncdNotSynchronized, eval_time: 16m, exp_alerts: []}

  - name: QsyncdOffsetTooLarge, a clock that is behind; a small or unknown offset is quiet
    interval: 1m
    input_series:
      - series: qsyncd_system_offset_seconds{job="qsyncd", instance="a"}
        values: -0.05x9 0.001x5
      - series: qsyncd_system_offset_seconds{job="qsyncd", instance="b"}
        values: 0.009x15
      - series: qsyncd_system_offset_seconds{job="qsyncd", instance="c"}
        values: NaN NaN NaN NaN NaN NaN NaN NaN
    alert_rule_test:
      - {alertname: QsyncdOffsetTooLarge, eval_time: 4m, exp_alerts: []}
      - alertname: QsyncdOffsetTooLarge
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: warning, job: qsyncd, instance: a}
            exp_annotations:
              summary: The clock of a is 50ms off
              runbook_url: docs/troubleshooting.md#the-offset-is-large
      - {alertname: QsyncdOffsetTooLarge, eval_time: 11m, exp_alerts: []}

  - name: QsyncdErrorBoundTooLarge, an unsynchronized host has its own alert
    interval: 1m
    input_series:
      - series: qsyncd_error_bound_seconds{job="qsyncd", instance="a"}
        values: 0.3x19 0.2x5
      - series: qsyncd_synchronized{job="qsyncd", instance="a"}
        values: 1x25
      - series: qsyncd_error_bound_seconds{job="qsyncd", instance="b"}
        values: 5x25
      - series: qsyncd_synchronized{job="qsyncd", instance="b"}
        values: 0x25
    alert_rule_test:
      - {alertname: QsyncdErrorBoundTooLarge, eval_time: 14m, exp_alerts: []}
      - alertname: QsyncdErrorBoundTooLarge
        eval_time: 16m
        exp_alerts:
          - exp_labels: {severity: warning, job: qsyncd, instance: a}
            exp_annotations:
              summary: The clock of a may be 300ms off
              runbook_url: docs/troubleshooting.md#the-error-bound-is-large
      - {alertname: QsyncdErrorBoundTooLarge, eval_time: 21m, exp_alerts: []}

  - name: QsyncdNoMajority, a dispute of ten minutes
    interval: 1m
    input_series:
      - series: qsyncd_no_majority{job="qsyncd", instance="a"}
        values: 1x9 0x5
    alert_rule_test:
      - {alertname: QsyncdNoMajority, eval_time: 4m, exp_alerts: []}
      - alertname: QsyncdNoMajority
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: critical, job: qsyncd, instance: a}
            exp_annotations:
              summary: The sources of a disagree, and none is followed
              runbook_url: docs/troubleshooting.md#there-is-no-majority
      - {alertname: QsyncdNoMajority, eval_time: 11m, exp_alerts: []}

  - name: QsyncdLongHoldover, an outage of forty minutes
    interval: 1m
    input_series:
      - series: qsyncd_holdover_seconds{job="qsyncd", instance="a"}
        values: 0+60x40 0x5
    alert_rule_test:
      - {alertname: QsyncdLongHoldover, eval_time: 29m, exp_alerts: []}
      - alertname: QsyncdLongHoldover
        eval_time: 35m
        exp_alerts:
          - exp_labels: {severity: warning, job: qsyncd, instance: a}
            exp_annotations:
              summary: a has had no source for 35m 0s
              runbook_url: docs/troubleshooting.md#the-clock-is-in-holdover
      - {alertname: QsyncdLongHoldover, eval_time: 42m, exp_alerts: []}

  - name: QsyncdUnexpectedStep, a step at start-up or on request and a restart are quiet
    interval: 1m
    input_series:
      - series: qsyncd_steps_total{job="qsyncd", instance="a", kind="startup"}
        values: 0 1x30
      - series: qsyncd_steps_total{job="qsyncd", instance="a", kind="outside"}
        values: 0x4 1x25
      - series: qsyncd_steps_total{job="qsyncd", instance="a", kind="forward"}
        values: 2x2 0x27
      - series: qsyncd_steps_total{job="qsyncd", instance="a", kind="requested"}
        values: 0x1 1x28
    alert_rule_test:
      - {alertname: QsyncdUnexpectedStep, eval_time: 4m, exp_alerts: []}
      - alertname: QsyncdUnexpectedStep
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: warning, job: qsyncd, instance: a, kind: outside}
            exp_annotations:
              summary: The clock of a was stepped (outside)
              runbook_url: docs/troubleshooting.md#the-clock-was-stepped
      - {alertname: QsyncdUnexpectedStep, eval_time: 22m, exp_alerts: []}

  - name: QsyncdRivalWriter, a competing daemon that is then stopped
    interval: 1m
    input_series:
      - series: qsyncd_rival_writes_total{job="qsyncd", instance="a"}
        values: 0x4 1+1x4 5x40
    alert_rule_test:
      - {alertname: QsyncdRivalWriter, eval_time: 4m, exp_alerts: []}
      - alertname: QsyncdRivalWriter
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: warning, job: qsyncd, instance: a}
            exp_annotations:
              summary: Another program is steering the clock of a
              runbook_url: docs/troubleshooting.md#another-program-steers-the-clock
      - {alertname: QsyncdRivalWriter, eval_time: 42m, exp_alerts: []}

  - name: QsyncdSourceUnusable, a source that is unreachable and then false
    interval: 1m
    input_series:
      - series: qsyncd_source_state{job="qsyncd", instance="a", source="x", state="unreachable"}
        values: 1x29 0x45
      - series: qsyncd_source_state{job="qsyncd", instance="a", source="x", state="falseticker"}
        values: 0x29 1x39 0x5
      - series: qsyncd_source_state{job="qsyncd", instance="a", source="y", state="standby"}
        values: 1x75
    alert_rule_test:
      - {alertname: QsyncdSourceUnusable, eval_time: 59m, exp_alerts: []}
      - alertname: QsyncdSourceUnusable
        eval_time: 61m
        exp_alerts:
          - exp_labels: {severity: info, job: qsyncd, instance: a, source: x}
            exp_annotations:
              summary: a cannot use its source x
              runbook_url: docs/troubleshooting.md#a-source-is-not-used
      - {alertname: QsyncdSourceUnusable, eval_time: 71m, exp_alerts: []}

  - name: QsyncdMixedSmearing, a mix that is then fixed
    interval: 1m
    input_series:
      - series: qsyncd_mixed_smearing{job="qsyncd", instance="a"}
        values: 1x69 0x5
    alert_rule_test:
      - {alertname: QsyncdMixedSmearing, eval_time: 59m, exp_alerts: []}
      - alertname: QsyncdMixedSmearing
        eval_time: 61m
        exp_alerts:
          - exp_labels: {severity: info, job: qsyncd, instance: a}
            exp_annotations:
              summary: Some sources of a smear leap seconds and some do not
              runbook_url: docs/troubleshooting.md#sources-differ-on-leap-seconds
      - {alertname: QsyncdMixedSmearing, eval_time: 71m, exp_alerts: []}

  - name: QsyncdUnconfirmedJump, a glitch and then a lasting jump backward
    interval: 1m
    input_series:
      - series: qsyncd_unconfirmed_jump_seconds{job="qsyncd", instance="a"}
        values: 3600x2 0x4 -20x9 0x5
    alert_rule_test:
      - {alertname: QsyncdUnconfirmedJump, eval_time: 6m, exp_alerts: []}
      - alertname: QsyncdUnconfirmedJump
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: warning, job: qsyncd, instance: a}
            exp_annotations:
              summary: The sources of a jumped by -20s
              runbook_url: docs/troubleshooting.md#a-jump-is-not-confirmed
      - {alertname: QsyncdUnconfirmedJump, eval_time: 19m, exp_alerts: []}

  - name: QsyncdLongSlew, a short slew and then one that is ended by a step
    interval: 1m
    input_series:
      - series: qsyncd_slew_seconds{job="qsyncd", instance="a"}
        values: 300x4 7200x4 0x5
    alert_rule_test:
      - {alertname: QsyncdLongSlew, eval_time: 4m, exp_alerts: []}
      - alertname: QsyncdLongSlew
        eval_time: 8m
        exp_alerts:
          - exp_labels: {severity: warning, job: qsyncd, instance: a}
            exp_annotations:
              summary: The clock of a will slew for 2h 0m 0s
              runbook_url: docs/troubleshooting.md#the-offset-is-large
      - {alertname: QsyncdLongSlew, eval_time: 11m, exp_alerts: []}

  - name: the recording rules, in thousandths
    interval: 1m
    input_series:
      - series: qsyncd_absolute_offset_seconds_sum{job="qsyncd", instance="a"}
        values: 0+15x20
      - series: qsyncd_absolute_offset_seconds_count{job="qsyncd", instance="a"}
        values: 0+60x20
      - series: qsyncd_absolute_offset_seconds_bucket{job="qsyncd", instance="a", le="0.1"}
        values: 0+30x20
      - series: qsyncd_absolute_offset_seconds_bucket{job="qsyncd", instance="a", le="0.3"}
        values: 0+60x20
      - series: qsyncd_absolute_offset_seconds_bucket{job="qsyncd", instance="a", le="+Inf"}
        values: 0+60x20
      - series: qsyncd_periods_in_invariant_set_total{job="qsyncd", instance="a"}
        values: 0+45x20
      - series: qsyncd_periods_total{job="qsyncd", instance="a", quantized_error="0"}
        values: 0+30x20
      - series: qsyncd_periods_total{job="qsyncd", instance="a", quantized_error="1"}
        values: 0+30x20
      - series: qsyncd_source_state{job="qsyncd", instance="a", source="x", state="selected"}
        values: 1x20
      - series: qsyncd_source_state{job="qsyncd", instance="a", source="y", state="selected"}
        values: 1x20
      - series: qsyncd_source_state{job="qsyncd", instance="a", source="z", state="standby"}
        values: 1x20
      - series: qsyncd_error_bound_seconds{job="qsyncd", instance="a"}
        values: 0.25x20
      - series: qsyncd_error_bound_seconds{job="qsyncd", instance="b"}
        values: 0.5x20
      - series: qsyncd_synchronized{job="qsyncd", instance="a"}
        values: 1x20
      - series: qsyncd_synchronized{job="qsyncd", instance="b"}
        values: 0x20
    promql_expr_test:
      - expr: round(1000 * instance:qsyncd_absolute_offset_seconds:mean15m)
        eval_time: 20m
        exp_samples: [{labels: '{job="qsyncd", instance="a"}', value: 250}]
      - expr: round(1000 * instance:qsyncd_absolute_offset_seconds:p99_15m)
        eval_time: 20m
        exp_samples: [{labels: '{job="qsyncd", instance="a"}', value: 296}]
      - expr: round(1000 * instance:qsyncd_periods_in_invariant_set:ratio15m)
        eval_time: 20m
        exp_samples: [{labels: '{job="qsyncd", instance="a"}', value: 750}]
      - expr: round(1000 * instance:qsyncd_sources_selected:sum)
        eval_time: 20m
        exp_samples: [{labels: '{job="qsyncd", instance="a"}', value: 2000}]
      - expr: round(1000 * job:qsyncd_absolute_offset_seconds:p99_15m)
        eval_time: 20m
        exp_samples: [{labels: '{job="qsyncd"}', value: 296}]
      - expr: round(1000 * job:qsyncd_error_bound_seconds:max)
        eval_time: 20m
        exp_samples: [{labels: '{job="qsyncd"}', value: 500}]
      - expr: round(1000 * job:qsyncd_synchronized:avg)
        eval_time: 20m
        exp_samples: [{labels: '{job="qsyncd"}', value: 500}]

  - name: QsyncdServerWorkerDown, one restart is quiet, and a lasting loss and then a crash loop are not
    interval: 1m
    input_series:
      - series: qsyncd_server_workers{job="qsyncd", instance="a"}
        values: 2 1 2x2 1x4 2x30
      - series: qsyncd_server_workers_configured{job="qsyncd", instance="a"}
        values: 2x40
      - series: qsyncd_server_worker_restarts_total{job="qsyncd", instance="a"}
        values: 0 0 1x7 2 3 4 5x27
    alert_rule_test:
      - {alertname: QsyncdServerWorkerDown, eval_time: 4m, exp_alerts: []}
      - alertname: QsyncdServerWorkerDown
        eval_time: 14m
        exp_alerts:
          - exp_labels: {severity: critical, job: qsyncd, instance: a}
            exp_annotations:
              summary: The server of a has lost a worker
              runbook_url: docs/troubleshooting.md#clients-get-no-time
      - {alertname: QsyncdServerWorkerDown, eval_time: 35m, exp_alerts: []}

  - name: QsyncdServerOverloaded, a few drops are quiet
    interval: 1m
    input_series:
      - series: qsyncd_server_overflows_total{job="qsyncd", instance="a"}
        values: 0+10x19 200+500x19 10200x15
      - series: qsyncd_server_requests_total{job="qsyncd", instance="a", result="served"}
        values: 0+6000x55
    alert_rule_test:
      - {alertname: QsyncdServerOverloaded, eval_time: 19m, exp_alerts: []}
      - alertname: QsyncdServerOverloaded
        eval_time: 38m
        exp_alerts:
          - exp_labels: {severity: warning, job: qsyncd, instance: a}
            exp_annotations:
              summary: The server of a drops over 1% of its requests
              runbook_url: docs/troubleshooting.md#the-server-is-overloaded
      - {alertname: QsyncdServerOverloaded, eval_time: 50m, exp_alerts: []}

  - name: QsyncdServerRefusing, strangers do not count
    interval: 1m
    input_series:
      - series: qsyncd_server_requests_total{job="qsyncd", instance="a", result="served"}
        values: 0+60x120
      - series: qsyncd_server_requests_total{job="qsyncd", instance="a", result="denied"}
        values: 0+6000x120
      - series: qsyncd_server_requests_total{job="qsyncd", instance="a", result="rate_limited"}
        values: 0x39 0+600x49 30000x30
    alert_rule_test:
      - {alertname: QsyncdServerRefusing, eval_time: 39m, exp_alerts: []}
      - alertname: QsyncdServerRefusing
        eval_time: 80m
        exp_alerts:
          - exp_labels: {severity: info, job: qsyncd, instance: a}
            exp_annotations:
              summary: The server of a refuses most requests of its allowed clients
              runbook_url: docs/troubleshooting.md#clients-get-no-time
      - {alertname: QsyncdServerRefusing, eval_time: 115m, exp_alerts: []}

  - name: QsyncdCertificateExpiring, until it is renewed
    interval: 1m
    input_series:
      - series: qsyncd_server_certificate_expiry_timestamp_seconds{job="qsyncd", instance="a"}
        values: 605400x19 7776000x5
      - series: qsyncd_server_certificate_expiry_timestamp_seconds{job="qsyncd", instance="b"}
        values: 0x25
    alert_rule_test:
      - {alertname: QsyncdCertificateExpiring, eval_time: 9m, exp_alerts: []}
      - alertname: QsyncdCertificateExpiring
        eval_time: 18m
        exp_alerts:
          - exp_labels: {severity: warning, job: qsyncd, instance: a}
            exp_annotations:
              summary: The NTS certificate of a expires in 6d 23h 52m 0s
              runbook_url: docs/troubleshooting.md#the-nts-certificate-is-unusable
      - {alertname: QsyncdCertificateExpiring, eval_time: 22m, exp_alerts: []}

  - name: QsyncdCertificateUnusable, it expires, and its successor cannot be loaded at first
    interval: 1m
    input_series:
      - series: qsyncd_server_certificate_expiry_timestamp_seconds{job="qsyncd", instance="a"}
        values: 300x7 0x7 7776000x5
    alert_rule_test:
      - {alertname: QsyncdCertificateUnusable, eval_time: 4m, exp_alerts: []}
      - alertname: QsyncdCertificateUnusable
        eval_time: 11m
        exp_alerts:
          - exp_labels: {severity: critical, job: qsyncd, instance: a}
            exp_annotations:
              summary: The NTS certificate of a has expired or cannot be loaded
              runbook_url: docs/troubleshooting.md#the-nts-certificate-is-unusable
      - {alertname: QsyncdCertificateUnusable, eval_time: 17m, exp_alerts: []}

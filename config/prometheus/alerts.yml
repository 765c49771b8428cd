# The limits suit servers on the Internet; lower them for a LAN or PTP.
# Each runbook_url is relative to the repository: put the address of your copy in front.
groups:
  - name: qsyncd-alerts
    rules:
      - alert: QsyncdDown
        expr: up{job="qsyncd"} == 0
        for: 2m
        labels:
          severity: critical
        annotations:
          summary: "qsyncd on {{ $labels.instance }} does not answer"
          runbook_url: docs/troubleshooting.md#the-daemon-is-down

      - alert: QsyncdNotScraped
        expr: absent(up{job="qsyncd"})
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: "Prometheus has no target in the job qsyncd"
          runbook_url: docs/troubleshooting.md#prometheus-gets-no-metrics

      # Each restart clears the other alerts' timers, so a crash loop would otherwise be silent.
      - alert: QsyncdRestarting
        expr: resets(qsyncd_uptime_seconds[30m]) >= 3
        labels:
          severity: warning
        annotations:
          summary: "qsyncd on {{ $labels.instance }} restarted {{ $value }} times in 30 minutes"
          runbook_url: docs/troubleshooting.md#the-daemon-is-down

      # A server of its own time is spared if it has no source, or only orphans that follow it.
      - alert: QsyncdNotSynchronized
        expr: >
          qsyncd_synchronized == 0 unless (
            qsyncd_server_local == 1 unless ignoring (source, state) qsyncd_source_state{state!="standby"} == 1
          )
        for: 10m
        labels:
          severity: critical
        annotations:
          summary: "The clock of {{ $labels.instance }} is not synchronized"
          runbook_url: docs/troubleshooting.md#the-clock-is-not-synchronized

      # The system clock's offset, so that a daemon in monitor mode reports on the clock that programs read.
      - alert: QsyncdOffsetTooLarge
        expr: abs(qsyncd_system_offset_seconds) > 0.01
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "The clock of {{ $labels.instance }} is {{ $value | humanizeDuration }} off"
          runbook_url: docs/troubleshooting.md#the-offset-is-large

      - alert: QsyncdErrorBoundTooLarge
        expr: qsyncd_error_bound_seconds > 0.25 and qsyncd_synchronized == 1
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: "The clock of {{ $labels.instance }} may be {{ $value | humanizeDuration }} off"
          runbook_url: docs/troubleshooting.md#the-error-bound-is-large

      - alert: QsyncdNoMajority
        expr: qsyncd_no_majority == 1
        for: 5m
        labels:
          severity: critical
        annotations:
          summary: "The sources of {{ $labels.instance }} disagree, and none is followed"
          runbook_url: docs/troubleshooting.md#there-is-no-majority

      # A short glitch is ridden out, and a jump forward is accepted after 2 minutes; neither needs a person.
      - alert: QsyncdUnconfirmedJump
        expr: qsyncd_unconfirmed_jump_seconds != 0
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "The sources of {{ $labels.instance }} jumped by {{ $value | humanizeDuration }}"
          runbook_url: docs/troubleshooting.md#a-jump-is-not-confirmed

      - alert: QsyncdLongSlew
        expr: qsyncd_slew_seconds > 600
        for: 1m
        labels:
          severity: warning
        annotations:
          summary: "The clock of {{ $labels.instance }} will slew for {{ $value | humanizeDuration }}"
          runbook_url: docs/troubleshooting.md#the-offset-is-large

      - alert: QsyncdLongHoldover
        expr: qsyncd_holdover_seconds > 1800
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} has had no source for {{ $value | humanizeDuration }}"
          runbook_url: docs/troubleshooting.md#the-clock-is-in-holdover

      - alert: QsyncdUnexpectedStep
        expr: increase(qsyncd_steps_total{kind!~"startup|requested"}[15m]) > 0
        labels:
          severity: warning
        annotations:
          summary: "The clock of {{ $labels.instance }} was stepped ({{ $labels.kind }})"
          runbook_url: docs/troubleshooting.md#the-clock-was-stepped

      - alert: QsyncdRivalWriter
        expr: increase(qsyncd_rival_writes_total[30m]) > 0
        labels:
          severity: warning
        annotations:
          summary: "Another program is steering the clock of {{ $labels.instance }}"
          runbook_url: docs/troubleshooting.md#another-program-steers-the-clock

      # Summed, so that a source that moves between bad states keeps its timer.
      - alert: QsyncdSourceUnusable
        expr: sum without (state) (qsyncd_source_state{state=~"unreachable|distant|falseticker|unstable"}) > 0
        for: 1h
        labels:
          severity: info
        annotations:
          summary: "{{ $labels.instance }} cannot use its source {{ $labels.source }}"
          runbook_url: docs/troubleshooting.md#a-source-is-not-used

      - alert: QsyncdMixedSmearing
        expr: qsyncd_mixed_smearing == 1
        for: 1h
        labels:
          severity: info
        annotations:
          summary: "Some sources of {{ $labels.instance }} smear leap seconds and some do not"
          runbook_url: docs/troubleshooting.md#sources-differ-on-leap-seconds

      # A worker that keeps dying may be running at each scrape.
      - alert: QsyncdServerWorkerDown
        expr: >
          qsyncd_server_workers < qsyncd_server_workers_configured
          or increase(qsyncd_server_worker_restarts_total[15m]) >= 3
        for: 2m
        labels:
          severity: critical
        annotations:
          summary: "The server of {{ $labels.instance }} has lost a worker"
          runbook_url: docs/troubleshooting.md#clients-get-no-time

      - alert: QsyncdServerOverloaded
        expr: >
          rate(qsyncd_server_overflows_total[5m])
          > 0.01 * sum without (result) (rate(qsyncd_server_requests_total[5m]))
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: "The server of {{ $labels.instance }} drops over 1% of its requests"
          runbook_url: docs/troubleshooting.md#the-server-is-overloaded

      # Strangers are left out, as a reachable port always has some.
      - alert: QsyncdServerRefusing
        expr: >
          sum without (result) (rate(qsyncd_server_requests_total{result=~"rate_limited|unauthenticated"}[15m]))
          > ignoring (result) rate(qsyncd_server_requests_total{result="served"}[15m])
        for: 30m
        labels:
          severity: info
        annotations:
          summary: "The server of {{ $labels.instance }} refuses most requests of its allowed clients"
          runbook_url: docs/troubleshooting.md#clients-get-no-time

      # Lower the limit for certificates that last under three weeks.
      - alert: QsyncdCertificateExpiring
        expr: 0 < qsyncd_server_certificate_expiry_timestamp_seconds - time() < 7 * 86400
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "The NTS certificate of {{ $labels.instance }} expires in {{ $value | humanizeDuration }}"
          runbook_url: docs/troubleshooting.md#the-nts-certificate-is-unusable

      # The expiry is 0 while there is no usable certificate.
      - alert: QsyncdCertificateUnusable
        expr: qsyncd_server_certificate_expiry_timestamp_seconds <= time()
        for: 5m
        labels:
          severity: critical
        annotations:
          summary: "The NTS certificate of {{ $labels.instance }} has expired or cannot be loaded"
          runbook_url: docs/troubleshooting.md#the-nts-certificate-is-unusable

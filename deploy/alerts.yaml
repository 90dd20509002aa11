# Prometheus alert rules. List this file under `rule_files`. The thresholds suit the default settings.
# docs/guides/operations.md says what to do about each.
groups:
  - name: capbroker
    rules:
      - alert: CapbrokerDown
        expr: absent(capbroker_ready{role="broker"})
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: No Broker can be scraped, so the rules that read its metrics are silent too.

      - alert: CapbrokerNotReady
        expr: capbroker_ready == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: The {{ $labels.role }} on {{ $labels.instance }} cannot give a command its verdict. Its /readyz says why.

      - alert: CapbrokerStoreWentBack
        expr: time() - capbroker_store_went_back_timestamp_seconds < 3600
        labels: {severity: warning}
        annotations:
          summary: The store of the {{ $labels.role }} on {{ $labels.instance }} lost commits. Its log says what was caught up.

      - alert: CapbrokerEnvelopeStale
        expr: max by (job, domain) (capbroker_envelope_fresh) == 0
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: Domain {{ $labels.domain }} has no fresh envelope, so nothing can start there. Check its Network Agent.

      - alert: CapbrokerNetworkUnavailable
        expr: sum by (job, domain) (rate(capbroker_network_failures_total{code="unavailable"}[2m])) > 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: The network of domain {{ $labels.domain }} keeps failing policy commands. The adapter's log says why.

      - alert: CapbrokerPossibleLeak
        expr: sum by (job, domain) (increase(capbroker_possible_leaks_total[1h])) > 0
        labels: {severity: warning}
        annotations:
          summary: The network of domain {{ $labels.domain }} may hold a session that nobody wants. The adapter's log names its device.

      - alert: CapbrokerCapacityUnknown
        expr: max by (job, domain, resource) (capbroker_capacity_unknown) == 1
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: Domain {{ $labels.domain }} has no reading of {{ $labels.resource }}. After `max_age_s` it falls to its `unknown` amount.

      # By default a flow that has waited for 30 s is aborted, so this cannot wait long.
      - alert: CapbrokerFlowsWaiting
        expr: sum by (job, domain) (capbroker_flows{allotted="waiting"}) > 0
        for: 15s
        labels: {severity: critical}
        annotations:
          summary: In domain {{ $labels.domain }}, {{ $value }} running workflows have no QoS and wait for room.

      - alert: CapbrokerBookingsAtRisk
        expr: sum by (job, domain) (capbroker_at_risk) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Domain {{ $labels.domain }} will be short of room for {{ $value }} bookings. The console marks them.

      - alert: CapbrokerFallingBehind
        expr: capbroker_log_lag_messages > 1000 or capbroker_outbox_messages > 1000
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: The {{ $labels.role }} on {{ $labels.instance }} has {{ $value }} messages waiting.

      - alert: CapbrokerSlowAdmission
        expr: histogram_quantile(0.95, sum by (job, le) (rate(capbroker_admission_seconds_bucket[5m]))) > 5
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: One admission in twenty takes over 5 s. At 15 s they time out.

      - alert: CapbrokerLastingDrift
        expr: max by (job) (capbroker_drift) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: The network and the store stay out of step on {{ $value }} commitments. Run `capbroker sync`.

      - alert: CapbrokerCannotCompare
        expr: max by (job, domain) (capbroker_sync_unreachable) == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: The Network Agent of domain {{ $labels.domain }} does not list its reservations, so drift goes unseen.

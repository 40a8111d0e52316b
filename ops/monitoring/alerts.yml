# docs/operating.md says what to do about each alarm.
#
# A node's series come from the node and again from each API, so `max by` picks one before any sum.
groups:
  - name: mcx
    rules:
      - alert: McxNoNode
        expr: max(mcx_api_database_up) == 1 unless max(mcx_node_up) == 1
        for: 30s
        labels: { severity: critical }
        annotations:
          summary: No node has a heartbeat.

      - alert: McxNodeDown
        expr: max by (node) (mcx_node_up) == 0
        for: 1m
        labels: { severity: warning }
        annotations:
          summary: Node {{ $labels.node }} has no heartbeat.

      - alert: McxNodeDatabaseDown
        expr: min by (node) (mcx_database_up) == 0
        for: 30s
        labels: { severity: critical }
        annotations:
          summary: Node {{ $labels.node }} cannot use Postgres.

      - alert: McxNoNextHop
        expr: max by (node) (mcx_next_hops_up) == 0
        for: 15s
        labels: { severity: critical }
        annotations:
          summary: Node {{ $labels.node }} has no next hop that answers.

      - alert: McxNextHopDown
        expr: max by (node, hop) (mcx_next_hop_up) == 0
        for: 1m
        labels: { severity: warning }
        annotations:
          summary: The next hop {{ $labels.hop }} does not answer node {{ $labels.node }}.

      - alert: McxNextHopUnresolved
        expr: max by (node, name) (mcx_next_hop_resolved) == 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: Node {{ $labels.node }} cannot look up {{ $labels.name }}.

      - alert: McxApiDatabaseDown
        expr: min by (instance) (mcx_api_database_up) == 0
        for: 1m
        labels: { severity: warning }
        annotations:
          summary: The API at {{ $labels.instance }} cannot use Postgres.

      - alert: McxClockWrong
        expr: max by (node) (abs(mcx_clock_skew_seconds)) > 2
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: The clock of node {{ $labels.node }} differs from Postgres's.

      - alert: McxJournalBacklog
        expr: max by (node) (mcx_journal_bytes) > 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: Node {{ $labels.node }} has changes that Postgres does not have.

      # journal_size_mb is 256 by default.
      - alert: McxJournalNearlyFull
        expr: max by (node) (mcx_journal_bytes) > 200 * 1024 * 1024
        labels: { severity: critical }
        annotations:
          summary: The journal of node {{ $labels.node }} is nearly full.

      # One is enough, since it may have been an emergency alert.
      - alert: McxRequestsFailing
        expr: max by (node) (increase(mcx_requests_total{outcome=~"shed|error"}[5m])) > 0
        labels: { severity: critical }
        annotations:
          summary: Node {{ $labels.node }} has answered 500 or 503.

      - alert: McxRequestsRefused
        expr: |
          sum by (node) (max by (node, outcome) (rate(mcx_requests_total{outcome=~"refused|malformed"}[5m])))
            > max by (node) (rate(mcx_requests_total{outcome="accepted"}[5m]))
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: Node {{ $labels.node }} refuses most requests.

      - alert: McxSendsFailing
        expr: |
          sum by (node) (max by (node, outcome) (rate(mcx_sent_requests_total{outcome=~"refused|unanswered"}[2m])))
            > max by (node) (rate(mcx_sent_requests_total{outcome="accepted"}[2m]))
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: Most of what node {{ $labels.node }} sends does not arrive.

      - alert: McxDeliverySlow
        expr: |
          histogram_quantile(0.95, max by (node, le) (rate(mcx_alert_delivery_seconds_bucket[10m]))) > 1
        labels: { severity: warning }
        annotations:
          summary: Alerts from node {{ $labels.node }} take over a second to arrive.

      # in_flight waits for clients, not for the node.
      - alert: McxQueueBacklog
        expr: max by (node, queue) (mcx_queue_depth{queue=~"requests|reports|commit|reconcile"}) > 400
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: Node {{ $labels.node }} is behind with its {{ $labels.queue }} queue.

      # The area's own stale_after_s has passed already.
      - alert: McxFollowingAreaStale
        expr: max(mcx_stale_following_areas) > 0
        for: 1m
        labels: { severity: warning }
        annotations:
          summary: An area is in force around a user who has gone silent.

      - alert: McxAlertAreaIneffective
        expr: max(mcx_ineffective_alert_areas) > 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: An emergency alert area names a group that does not allow emergency alerts.

      - alert: McxSelfTestUnheard
        expr: min by (node) (mcx_self_test_heard) == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: Nobody hears the test message of node {{ $labels.node }}.

      # The checks that are left out have alarms of their own.
      - alert: McxNotReady
        expr: |
          max by (check) (
            mcx_readiness_findings{severity="critical", check!~"no-node|alerts-cannot-leave|group-allows-no-alerts"}
          ) > 0
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: The readiness check {{ $labels.check }} finds that an emergency would go wrong.

      - alert: McxApiErrors
        expr: |
          sum by (instance) (rate(mcx_api_requests_total{status=~"5.."}[5m]))
            > 0.05 * sum by (instance) (rate(mcx_api_requests_total[5m]))
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: The API at {{ $labels.instance }} answers with server errors.

      - alert: McxWebhookFailing
        expr: max by (webhook) (mcx_webhook_failures) > 0
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: Webhook {{ $labels.webhook }} is failing.

      - alert: McxTargetDown
        expr: up{job=~"mcx-api|mcx-node"} == 0
        for: 1m
        labels: { severity: warning }
        annotations:
          summary: Prometheus cannot reach {{ $labels.instance }}.

      - alert: McxNotMonitored
        expr: absent(up{job="mcx-api"}) or absent(up{job="mcx-node"})
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: Prometheus has no job {{ $labels.job }}.

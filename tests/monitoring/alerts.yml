# For `promtool test rules`. Each case lists all that fires, so a healthy neighbour must stay silent.
rule_files:
  - ../../ops/monitoring/alerts.yml
evaluation_interval: 30s

tests:
  - name: one node stops, then the other
    interval: 1m
    input_series:
      - { series: 'up{job="mcx-api"}', values: 1x20 }
      - { series: 'up{job="mcx-node", instance="a"}', values: 1 1 0x18 }
      - { series: mcx_api_database_up, values: 1x20 }
      - { series: 'mcx_node_up{node="a"}', values: 1 1 0x18 }
      - { series: 'mcx_node_up{node="b"}', values: 1x9 0x10 }
    promql_expr_test:
      - { expr: &firing 'count without (alertstate, severity) (ALERTS{alertstate="firing"})', eval_time: 2m30s }
      - expr: *firing
        eval_time: 9m
        exp_samples:
          - { labels: '{alertname="McxNodeDown", node="a"}', value: 1 }
          - { labels: '{alertname="McxTargetDown", job="mcx-node", instance="a"}', value: 1 }
    alert_rule_test:
      - alertname: McxNoNode
        eval_time: 10m30s
        exp_alerts:
          - exp_labels: { severity: critical }
            exp_annotations: { summary: No node has a heartbeat. }

  - name: no node has ever started, and none is scraped
    interval: 1m
    input_series:
      - { series: 'up{job="mcx-api"}', values: 1x10 }
      - { series: mcx_api_database_up, values: 1x10 }
    promql_expr_test:
      - expr: *firing
        eval_time: 6m
        exp_samples:
          - { labels: '{alertname="McxNoNode"}', value: 1 }
          - { labels: '{alertname="McxNotMonitored", job="mcx-node"}', value: 1 }

  - name: Postgres goes away and comes back, and no node is taken for dead
    interval: 1m
    input_series:
      - &api { series: 'up{job="mcx-api"}', values: 1x30 }
      - &node { series: 'up{job="mcx-node"}', values: 1x30 }
      - { series: 'mcx_api_database_up{instance="api"}', values: 1 0x14 1x5 }
      - { series: 'mcx_node_up{node="a"}', values: 1 stale _x14 1x5 }
      - { series: 'mcx_database_up{node="a"}', values: 1 0x14 1x5 }
      - { series: 'mcx_journal_bytes{node="a"}', values: 0+15000000x15 0x5 }
    promql_expr_test:
      - expr: *firing
        eval_time: 3m
        exp_samples:
          - &node_cut_off { labels: '{alertname="McxNodeDatabaseDown", node="a"}', value: 1 }
          - &api_cut_off { labels: '{alertname="McxApiDatabaseDown", instance="api"}', value: 1 }
      - expr: *firing
        eval_time: 13m
        exp_samples:
          - *node_cut_off
          - *api_cut_off
          - &backlog { labels: '{alertname="McxJournalBacklog", node="a"}', value: 1 }
      - expr: *firing
        eval_time: 14m
        exp_samples:
          - *node_cut_off
          - *api_cut_off
          - *backlog
          - { labels: '{alertname="McxJournalNearlyFull", node="a"}', value: 1 }
      - { expr: *firing, eval_time: 17m }

  - name: outcomes, where only b is well, has restarted, and is seen twice
    interval: 30s
    input_series:
      - *api
      - *node
      - { series: 'mcx_requests_total{node="a", outcome="accepted"}', values: 0+10x30 }
      - { series: 'mcx_requests_total{node="a", outcome="refused"}', values: 0+6x30 }
      - { series: 'mcx_requests_total{node="a", outcome="malformed"}', values: 0+6x30 }
      - { series: 'mcx_requests_total{node="a", outcome="shed"}', values: 0x24 1x5 }
      - { series: 'mcx_sent_requests_total{node="a", outcome="accepted"}', values: 7x30 }
      - { series: 'mcx_sent_requests_total{node="a", outcome="unanswered"}', values: 0+1x30 }
      - { series: 'mcx_requests_total{node="b", outcome="accepted"}', values: 0+10x30 }
      - { series: 'mcx_requests_total{node="b", outcome="refused", job="mcx-node"}', values: 0+6x30 }
      - { series: 'mcx_requests_total{node="b", outcome="refused", job="mcx-api"}', values: 0+6x30 }
      - { series: 'mcx_requests_total{node="b", outcome="error"}', values: 3x24 0x5 }
      - { series: 'mcx_sent_requests_total{node="b", outcome="accepted"}', values: 0+10x30 }
      - { series: 'mcx_sent_requests_total{node="b", outcome="refused", job="mcx-node"}', values: 0+6x30 }
      - { series: 'mcx_sent_requests_total{node="b", outcome="refused", job="mcx-api"}', values: 0+6x30 }
    promql_expr_test:
      - { expr: *firing, eval_time: 5m }
      - expr: *firing
        eval_time: 14m
        exp_samples:
          - { labels: '{alertname="McxRequestsRefused", node="a"}', value: 1 }
          - { labels: '{alertname="McxRequestsFailing", node="a"}', value: 1 }
          - { labels: '{alertname="McxSendsFailing", node="a"}', value: 1 }

  - name: a is slow and behind, b has a burst and a few stragglers, c is idle
    interval: 1m
    input_series:
      - *api
      - *node
      - { series: 'mcx_alert_delivery_seconds_bucket{node="a", le="1"}', values: 0+90x10 }
      - { series: 'mcx_alert_delivery_seconds_bucket{node="a", le="2.5"}', values: 0+100x10 }
      - { series: 'mcx_alert_delivery_seconds_bucket{node="a", le="+Inf"}', values: 0+100x10 }
      - { series: 'mcx_alert_delivery_seconds_bucket{node="b", le="1"}', values: 0+97x10 }
      - { series: 'mcx_alert_delivery_seconds_bucket{node="b", le="2.5"}', values: 0+100x10 }
      - { series: 'mcx_alert_delivery_seconds_bucket{node="b", le="+Inf"}', values: 0+100x10 }
      - { series: 'mcx_alert_delivery_seconds_bucket{node="c", le="1"}', values: 0x10 }
      - { series: 'mcx_alert_delivery_seconds_bucket{node="c", le="+Inf"}', values: 0x10 }
      - { series: 'mcx_queue_depth{node="a", queue="requests"}', values: 450x10 }
      - { series: 'mcx_queue_depth{node="b", queue="reports"}', values: 0x4 9000 0x4 }
      - { series: 'mcx_queue_depth{node="b", queue="in_flight"}', values: 900x10 }
    promql_expr_test:
      - expr: *firing
        eval_time: 5m30s
        exp_samples:
          - { labels: '{alertname="McxDeliverySlow", node="a"}', value: 1 }
          - { labels: '{alertname="McxQueueBacklog", node="a", queue="requests"}', value: 1 }

  - name: one API and one webhook fail
    interval: 1m
    input_series:
      - *api
      - *node
      - { series: 'mcx_api_requests_total{instance="a", status="200"}', values: 0+90x15 }
      - { series: 'mcx_api_requests_total{instance="a", status="500"}', values: 0+10x15 }
      - { series: 'mcx_api_requests_total{instance="b", status="404"}', values: 0+99x15 }
      - { series: 'mcx_api_requests_total{instance="b", status="503"}', values: 0+1x15 }
      - { series: 'mcx_webhook_failures{webhook="oss"}', values: 1+1x15 }
      - { series: 'mcx_webhook_failures{webhook="flaky"}', values: 1+1x5 0 1+1x8 }
    promql_expr_test:
      - expr: *firing
        eval_time: 12m
        exp_samples:
          - { labels: '{alertname="McxApiErrors", instance="a"}', value: 1 }
          - { labels: '{alertname="McxWebhookFailing", webhook="oss"}', value: 1 }

  - name: a followed user is silent for a moment, and later for good; two APIs say so
    interval: 1m
    input_series:
      - *api
      - *node
      - { series: 'mcx_stale_following_areas{instance="a"}', values: 0 1 0 0 1x6 }
      - { series: 'mcx_stale_following_areas{instance="b"}', values: 0 1 0 0 1x6 }
    promql_expr_test:
      - expr: *firing
        eval_time: 1m30s
        exp_samples: []
      - expr: *firing
        eval_time: 6m
        exp_samples:
          - { labels: '{alertname="McxFollowingAreaStale"}', value: 1 }

  - name: an alert area is made just before its group allows alerts, and later one whose group never does
    interval: 1m
    input_series:
      - *api
      - *node
      - { series: 'mcx_ineffective_alert_areas{instance="a"}', values: 0 1 0 0 1x6 }
    promql_expr_test:
      - expr: *firing
        eval_time: 1m30s
        exp_samples: []
      - expr: *firing
        eval_time: 6m
        exp_samples:
          - { labels: '{alertname="McxAlertAreaIneffective"}', value: 1 }

  - name: one node's clock is a minute behind, and another's is a second ahead
    interval: 1m
    input_series:
      - *api
      - *node
      - { series: 'mcx_clock_skew_seconds{node="a"}', values: -60x10 }
      - { series: 'mcx_clock_skew_seconds{node="b"}', values: 1x10 }
    promql_expr_test:
      - expr: *firing
        eval_time: 6m
        exp_samples:
          - { labels: '{alertname="McxClockWrong", node="a"}', value: 1 }

  - name: one next hop fails, then DNS and the other
    interval: 1m
    input_series:
      - *api
      - *node
      - { series: 'mcx_next_hop_up{node="a", hop="first"}', values: 1 0x19 }
      - { series: 'mcx_next_hop_up{node="a", hop="second"}', values: 1x9 0x10 }
      - { series: 'mcx_next_hops_up{node="a"}', values: 2 1x8 0x10 }
      - { series: 'mcx_next_hop_resolved{node="a", name="core"}', values: 1x4 0x15 }
    promql_expr_test:
      - expr: *firing
        eval_time: 4m
        exp_samples:
          - &first_hop_down { labels: '{alertname="McxNextHopDown", node="a", hop="first"}', value: 1 }
      - expr: *firing
        eval_time: 10m30s
        exp_samples:
          - *first_hop_down
          - { labels: '{alertname="McxNoNextHop", node="a"}', value: 1 }
          - { labels: '{alertname="McxNextHopUnresolved", node="a", name="core"}', value: 1 }

  - name: a self-test is not heard, and a controller is off duty
    interval: 1m
    input_series:
      - *api
      - *node
      - { series: 'mcx_self_test_heard{node="a"}', values: 1 0x9 }
      - { series: 'mcx_self_test_heard{node="b"}', values: 1x10 }
      - { series: 'mcx_readiness_findings{check="controller-off-duty", severity="critical"}', values: 1x10 }
      - { series: 'mcx_readiness_findings{check="unknown-participant", severity="critical"}', values: 0x10 }
      - { series: 'mcx_readiness_findings{check="no-controller", severity="warning"}', values: 1x10 }
    promql_expr_test:
      - expr: *firing
        eval_time: 6m
        exp_samples:
          - { labels: '{alertname="McxSelfTestUnheard", node="a"}', value: 1 }
          - { labels: '{alertname="McxNotReady", check="controller-off-duty"}', value: 1 }

# promtool test rules alerts.test.yml. A check with no exp_alerts expects silence.
rule_files: [alerts.yml]
evaluation_interval: 1m
tests:
  - name: a cell that stops, but no other target
    interval: 1m
    input_series:
      - {series: 'up{job="e", instance="a"}', values: 1x4 0x30 1x5}
      - {series: 'edgeproxy_cell_info{job="e", instance="a"}', values: 1x4 stale}
      - {series: 'up{job="e", instance="db"}', values: 0x40}
    alert_rule_test:
      - {alertname: EdgeproxyCellDown, eval_time: 6m}
      - alertname: EdgeproxyCellDown
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: critical, job: e, instance: a}
            exp_annotations: {summary: "a cannot be scraped. Its own viewers may have no cache."}
      - {alertname: EdgeproxyCellDown, eval_time: 38m}

  - name: errors and cuts, but not in a cell with hardly a request
    interval: 1m
    input_series:
      - {series: 'edgeproxy_requests_total{job="e", instance="a", outcome="hit"}', values: 0+950x30}
      - {series: 'edgeproxy_requests_total{job="e", instance="a", outcome="error"}', values: 0x10 50+50x19}
      - {series: 'edgeproxy_cut_responses_total{job="e", instance="a"}', values: 0x10 50+50x19}
      - {series: 'edgeproxy_requests_total{job="e", instance="b", outcome="error"}', values: 0+1x30}
      - {series: 'edgeproxy_cut_responses_total{job="e", instance="b"}', values: 0x30}
    alert_rule_test:
      - {alertname: EdgeproxyViewersFailed, eval_time: 10m}
      - alertname: EdgeproxyViewersFailed
        eval_time: 25m
        exp_alerts:
          - exp_labels: {severity: critical, job: e, instance: a}
            exp_annotations: {summary: "a refuses, fails or cuts 10% of its responses."}

  - name: an origin that is away until it answers, but not one that failed once
    interval: 1m
    input_series:
      - {series: 'edgeproxy_origin_away{job="e", instance="a", route="r", origin="o"}', values: 0x2 1x7 0x2}
      - {series: 'edgeproxy_origin_up{job="e", instance="a", route="r", origin="o"}', values: 1x2 0x7 1x2}
      - {series: 'edgeproxy_origin_failures_total{job="e", instance="a"}', values: 0x2 5+5x10}
      - {series: 'edgeproxy_origin_away{job="e", instance="b", route="r", origin="o"}', values: 0x2 1x10}
      - {series: 'edgeproxy_origin_up{job="e", instance="b", route="r", origin="o"}', values: 1x2 0x10}
      - {series: 'edgeproxy_origin_failures_total{job="e", instance="b"}', values: 0x2 1x10}
    alert_rule_test:
      - {alertname: EdgeproxyOriginDown, eval_time: 4m}
      - alertname: EdgeproxyOriginDown
        eval_time: 8m
        exp_alerts:
          - exp_labels: {severity: critical, job: e, instance: a, route: r, origin: o}
            exp_annotations: {summary: "o is away, and no mirror answers a. Only what is held can be served."}
      - {alertname: EdgeproxyMirrorDown, eval_time: 8m}
      - {alertname: EdgeproxyOriginDown, eval_time: 12m}

  - name: one mirror down, and then all away, which is a single alert
    interval: 1m
    input_series:
      - {series: 'edgeproxy_origin_away{job="e", instance="a", route="r", origin="o"}', values: 0x9 1x15}
      - {series: 'edgeproxy_origin_up{job="e", instance="a", route="r", origin="o"}', values: 1x15 0x9}
      - {series: 'edgeproxy_origin_up{job="e", instance="a", route="r", origin="mirror"}', values: 0x25}
      - {series: 'edgeproxy_origin_failures_total{job="e", instance="a"}', values: 0+5x25}
    alert_rule_test:
      - {alertname: EdgeproxyMirrorDown, eval_time: 2m}
      - alertname: EdgeproxyMirrorDown
        eval_time: 8m
        exp_alerts:
          - exp_labels: {severity: warning, job: e, instance: a, route: r, origin: mirror}
            exp_annotations: {summary: "mirror does not answer a. Another origin of the route serves."}
      - {alertname: EdgeproxyOriginDown, eval_time: 8m}
      - alertname: EdgeproxyOriginDown
        eval_time: 14m
        exp_alerts:
          - exp_labels: {severity: critical, job: e, instance: a, route: r, origin: o}
            exp_annotations: {summary: "o is away, and no mirror answers a. Only what is held can be served."}
      - {alertname: EdgeproxyMirrorDown, eval_time: 14m}
      - alertname: EdgeproxyOriginDown
        eval_time: 22m
        exp_alerts:
          - exp_labels: {severity: critical, job: e, instance: a, route: r, origin: o}
            exp_annotations: {summary: "o is away, and no mirror answers a. Only what is held can be served."}
      - {alertname: EdgeproxyMirrorDown, eval_time: 22m}

  - name: a cell of the first release, with one route away and one on its mirror
    interval: 1m
    input_series:
      - {series: 'edgeproxy_origin_up{job="e", instance="a", route="r", origin="o"}', values: 0x10}
      - {series: 'edgeproxy_origin_up{job="e", instance="a", route="s", origin="p"}', values: 0x10}
      - {series: 'edgeproxy_origin_up{job="e", instance="a", route="s", origin="mirror"}', values: 1x10}
      - {series: 'edgeproxy_origin_failures_total{job="e", instance="a"}', values: 0+5x10}
    alert_rule_test:
      - alertname: EdgeproxyOriginDown
        eval_time: 8m
        exp_alerts:
          - exp_labels: {severity: critical, job: e, instance: a, route: r, origin: o}
            exp_annotations: {summary: "o is away, and no mirror answers a. Only what is held can be served."}
      - alertname: EdgeproxyMirrorDown
        eval_time: 8m
        exp_alerts:
          - exp_labels: {severity: warning, job: e, instance: a, route: s, origin: p}
            exp_annotations: {summary: "p does not answer a. Another origin of the route serves."}

  - name: a cell that is cut off
    interval: 1m
    input_series:
      - {series: 'edgeproxy_cut_off{job="e", instance="a"}', values: 1 0 1x4 0}
    alert_rule_test:
      - {alertname: EdgeproxyCellCutOff, eval_time: 3m}
      - alertname: EdgeproxyCellCutOff
        eval_time: 5m
        exp_alerts:
          - exp_labels: {severity: warning, job: e, instance: a}
            exp_annotations: {summary: "a is out of touch with most of its group, and asks the origin about every copy."}
      - {alertname: EdgeproxyCellCutOff, eval_time: 7m}

  - name: one alert for a sibling that two cells miss
    interval: 1m
    input_series:
      - {series: 'edgeproxy_sibling_up{job="e", instance="a", sibling="c"}', values: 0x9}
      - {series: 'edgeproxy_sibling_up{job="e", instance="b", sibling="c"}', values: 0x9}
      - {series: 'edgeproxy_sibling_up{job="e", instance="a", sibling="b"}', values: 1x9}
    alert_rule_test:
      - {alertname: EdgeproxySiblingUnreachable, eval_time: 4m}
      - alertname: EdgeproxySiblingUnreachable
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: warning, job: e, sibling: c}
            exp_annotations: {summary: "The sibling at c does not answer 2 of the cells."}

  - name: the registry
    interval: 1m
    input_series:
      - {series: 'edgeproxy_registry_up{job="e", instance="a"}', values: 0x9}
      - {series: 'edgeproxy_registry_up{job="e", instance="b"}', values: 1x9}
    alert_rule_test:
      - {alertname: EdgeproxyRegistryDown, eval_time: 4m}
      - alertname: EdgeproxyRegistryDown
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: warning, job: e}
            exp_annotations: {summary: "The registry does not answer 1 of the cells. Purges stay within their group."}

  - name: plans that keep failing, or one fault of a keeper
    interval: 1m
    input_series:
      - {series: 'edgeproxy_plan_failures_total{job="e", instance="a", reason="timeout"}', values: 0 1x9 2+1x9}
      - {series: 'edgeproxy_keeper_failures_total{job="e", instance="b"}', values: 0x12 1x9}
    alert_rule_test:
      - {alertname: EdgeproxyPolicyFailing, eval_time: 10m}
      - alertname: EdgeproxyPolicyFailing
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: warning, job: e, instance: a}
            exp_annotations: {summary: "The policy fails in a. Its log says why."}
          - exp_labels: {severity: warning, job: e, instance: b}
            exp_annotations: {summary: "The policy fails in b. Its log says why."}

  - name: a failing disk, but not one damaged item
    interval: 1m
    input_series:
      - {series: 'edgeproxy_store_errors_total{job="e", instance="a", kind="write"}', values: 0+3x15}
      - {series: 'edgeproxy_store_errors_total{job="e", instance="a", kind="damaged"}', values: 0 1x14}
    alert_rule_test:
      - {alertname: EdgeproxyDiskErrors, eval_time: 4m}
      - alertname: EdgeproxyDiskErrors
        eval_time: 12m
        exp_alerts:
          - exp_labels: {severity: warning, job: e, instance: a, kind: write}
            exp_annotations: {summary: "a has disk errors (write). The disk may be full or failing."}

  - name: a disk that stays too small, but not a short lack of descriptors
    interval: 1m
    input_series:
      - {series: 'edgeproxy_disk_trouble{job="e", instance="a", cause="space"}', values: 1x15}
      - {series: 'edgeproxy_disk_trouble{job="e", instance="a", cause="descriptors"}', values: 0x9 1x5}
    alert_rule_test:
      - alertname: EdgeproxyDiskTrouble
        eval_time: 12m
        exp_alerts:
          - exp_labels: {severity: warning, job: e, instance: a, cause: space}
            exp_annotations: {summary: "a cannot use all of its disk (space)."}

  - name: a loop that is often late, but not one that seldom is
    interval: 1m
    input_series:
      - {series: 'edgeproxy_loop_lag_seconds_bucket{job="e", instance="a", le="0.1"}', values: 0+100x20}
      - {series: 'edgeproxy_loop_lag_seconds_bucket{job="e", instance="a", le="1.0"}', values: 0+200x20}
      - {series: 'edgeproxy_loop_lag_seconds_bucket{job="e", instance="a", le="+Inf"}', values: 0+200x20}
      - {series: 'edgeproxy_loop_lag_seconds_bucket{job="e", instance="b", le="0.1"}', values: 0+590x20}
      - {series: 'edgeproxy_loop_lag_seconds_bucket{job="e", instance="b", le="1.0"}', values: 0+600x20}
      - {series: 'edgeproxy_loop_lag_seconds_bucket{job="e", instance="b", le="+Inf"}', values: 0+600x20}
    alert_rule_test:
      - {alertname: EdgeproxyLoopLagging, eval_time: 9m}
      - alertname: EdgeproxyLoopLagging
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: warning, job: e, instance: a}
            exp_annotations: {summary: "a keeps viewers waiting for its core. It is overloaded or throttled."}

  - name: descriptors
    interval: 1m
    input_series:
      - {series: 'edgeproxy_process_open_fds{job="e", instance="a"}', values: 700x9 900x9}
      - {series: 'edgeproxy_process_max_fds{job="e", instance="a"}', values: 1000x19}
    alert_rule_test:
      - {alertname: EdgeproxyDescriptorsLow, eval_time: 9m}
      - alertname: EdgeproxyDescriptorsLow
        eval_time: 17m
        exp_alerts:
          - exp_labels: {severity: warning, job: e, instance: a}
            exp_annotations: {summary: "a uses 90% of its file descriptors."}

  - name: a cell with the wrong secret
    interval: 1m
    input_series:
      - {series: 'edgeproxy_cluster_rejected_messages_total{job="e", instance="a", reason="unauthenticated"}', values: 0+60x20}
      - {series: 'edgeproxy_cluster_rejected_messages_total{job="e", instance="a", reason="malformed"}', values: 0+1x20}
    alert_rule_test:
      - {alertname: EdgeproxyMessagesRefused, eval_time: 9m}
      - alertname: EdgeproxyMessagesRefused
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: warning, job: e, instance: a, reason: unauthenticated}
            exp_annotations: {summary: "a refuses unauthenticated messages. A cell may have the wrong secret."}

  - name: an origin with a slow clock
    interval: 1m
    input_series:
      - {series: 'edgeproxy_origin_clock_offset_seconds{job="e", instance="a", origin="o"}', values: 0x4 -90x30}
    alert_rule_test:
      - {alertname: EdgeproxyOriginClockWrong, eval_time: 15m}
      - alertname: EdgeproxyOriginClockWrong
        eval_time: 25m
        exp_alerts:
          - exp_labels: {severity: warning, job: e, instance: a, origin: o}
            exp_annotations: {summary: "The clocks of o and a differ by 90 s."}

  - name: a rejected reload
    interval: 1m
    input_series:
      - {series: 'edgeproxy_config_reloads_total{job="e", instance="a", result="rejected"}', values: 0x4 1x30}
      - {series: 'edgeproxy_config_reloads_total{job="e", instance="a", result="applied"}', values: 0+1x35}
    alert_rule_test:
      - {alertname: EdgeproxyReloadRejected, eval_time: 4m}
      - alertname: EdgeproxyReloadRejected
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: warning, job: e, instance: a, result: rejected}
            exp_annotations: {summary: "a has refused its new settings. Until they are mended, a restart will fail."}
      - {alertname: EdgeproxyReloadRejected, eval_time: 25m}

  - name: a group that stops saving
    interval: 1m
    input_series:
      - {series: 'edgeproxy_group_info{job="e", instance="a", group="north"}', values: 1x400}
      - {series: 'edgeproxy_response_bytes_total{job="e", instance="a", outcome="hit"}', values: 0+100000000x400}
      - {series: 'edgeproxy_origin_bytes_total{job="e", instance="a"}', values: 0+10000000x300 3090000000+90000000x99}
    alert_rule_test:
      - {alertname: EdgeproxySavingFell, eval_time: 5h}
      - alertname: EdgeproxySavingFell
        eval_time: 6h
        exp_alerts:
          - exp_labels: {severity: warning, group: north}
            exp_annotations: {summary: "The group north fetches 90% of what it sends, far more than usual."}

# Critical: viewers are being failed. Warning: they are served, at a cost or with less in reserve.
groups:
  - name: edgeproxy
    rules:
      - alert: EdgeproxyCellDown
        expr: up == 0 and on (job, instance) last_over_time(edgeproxy_cell_info[1d])
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot be scraped. Its own viewers may have no cache."

      - alert: EdgeproxyViewersFailed
        expr: |
          (
            sum by (job, instance) (rate(edgeproxy_requests_total{outcome="error"}[5m]))
            + sum by (job, instance) (rate(edgeproxy_cut_responses_total[5m]))
          ) / (sum by (job, instance) (rate(edgeproxy_requests_total[5m])) > 0.1) > 0.05
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} refuses, fails or cuts {{ $value | humanizePercentage }} of its responses."

      # The gauges alone would stay as one failure left them, until the origin is asked again.
      # The first release has no edgeproxy_origin_away, so a route with no origin up counts too.
      - alert: EdgeproxyOriginDown
        expr: |
          (
            edgeproxy_origin_away == 1
            or edgeproxy_origin_up == 0
            unless on (job, instance, route) (edgeproxy_origin_up == 1 or edgeproxy_origin_away == 1)
          ) and on (job, instance) increase(edgeproxy_origin_failures_total[2m]) > 0
        for: 3m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.origin }} is away, and no mirror answers {{ $labels.instance }}. Only what is held can be served."

      - alert: EdgeproxyMirrorDown
        expr: |
          edgeproxy_origin_up == 0
          and on (job, instance, route) edgeproxy_origin_up == 1
          and on (job, instance) increase(edgeproxy_origin_failures_total[2m]) > 0
          unless on (job, instance, route) edgeproxy_origin_away == 1
        for: 3m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.origin }} does not answer {{ $labels.instance }}. Another origin of the route serves."

      - alert: EdgeproxyOriginClockWrong
        expr: abs(edgeproxy_origin_clock_offset_seconds) >= 5
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "The clocks of {{ $labels.origin }} and {{ $labels.instance }} differ by {{ $value }} s."

      - alert: EdgeproxyCellCutOff
        expr: edgeproxy_cut_off == 1
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} is out of touch with most of its group, and asks the origin about every copy."

      - alert: EdgeproxySiblingUnreachable
        expr: count by (job, sibling) (edgeproxy_sibling_up == 0)
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The sibling at {{ $labels.sibling }} does not answer {{ $value }} of the cells."

      - alert: EdgeproxyRegistryDown
        expr: count by (job) (edgeproxy_registry_up == 0)
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The registry does not answer {{ $value }} of the cells. Purges stay within their group."

      - alert: EdgeproxyPolicyFailing
        expr: |
          sum by (job, instance) (increase(edgeproxy_plan_failures_total[15m])) > 2
          or sum by (job, instance) (increase(edgeproxy_keeper_failures_total[1h])) > 0
        labels: {severity: warning}
        annotations:
          summary: "The policy fails in {{ $labels.instance }}. Its log says why."

      - alert: EdgeproxyDiskErrors
        expr: increase(edgeproxy_store_errors_total[10m]) > 5
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has disk errors ({{ $labels.kind }}). The disk may be full or failing."

      - alert: EdgeproxyDiskTrouble
        expr: edgeproxy_disk_trouble == 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} cannot use all of its disk ({{ $labels.cause }})."

      - alert: EdgeproxyLoopLagging
        expr: histogram_quantile(0.9, rate(edgeproxy_loop_lag_seconds_bucket[5m])) > 0.1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} keeps viewers waiting for its core. It is overloaded or throttled."

      - alert: EdgeproxyDescriptorsLow
        expr: edgeproxy_process_open_fds / edgeproxy_process_max_fds > 0.8
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} uses {{ $value | humanizePercentage }} of its file descriptors."

      - alert: EdgeproxyMessagesRefused
        expr: rate(edgeproxy_cluster_rejected_messages_total[5m]) > 0.1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} refuses {{ $labels.reason }} messages. A cell may have the wrong secret."

      - alert: EdgeproxyReloadRejected
        expr: increase(edgeproxy_config_reloads_total{result="rejected"}[15m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has refused its new settings. Until they are mended, a restart will fail."

      - alert: EdgeproxySavingFell
        expr: |
          group:edgeproxy_origin_bytes:share15m
          > avg_over_time(group:edgeproxy_origin_bytes:share15m[1d]) + 0.3
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "The group {{ $labels.group }} fetches {{ $value | humanizePercentage }} of what it sends, far more than usual."

      # Absent below 100 kB/s, where a few misses would sway it.
      - record: group:edgeproxy_origin_bytes:share15m
        expr: |
          sum by (group) (
            rate(edgeproxy_origin_bytes_total[15m])
            * on (job, instance) group_left (group) edgeproxy_group_info
          ) / (sum by (group) (
            rate(edgeproxy_response_bytes_total[15m])
            * on (job, instance) group_left (group) edgeproxy_group_info
          ) > 100000)

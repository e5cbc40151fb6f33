# For docker/compose.yaml. The dashboards and alerts need no particular job name or labels.
global:
  scrape_interval: 5s
  evaluation_interval: 15s
rule_files:
  - alerts.yml
scrape_configs:
  - job_name: edgeproxy
    static_configs:
      - targets: ["cell-1:9180", "cell-2:9180", "cell-3:9180", "cell-4:9180"]

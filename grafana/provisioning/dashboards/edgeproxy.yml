apiVersion: 1
providers:
  - name: edgeproxy
    type: file
    folder: edgeproxy
    options:
      path: /etc/grafana/dashboards

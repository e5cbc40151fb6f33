# Four cells in front of the test origin, with Prometheus and Grafana. In this directory:
#
#   (umask 077; ./new-secrets > .env)
#   docker compose up --build                       # add --profile load, before up, for Locust
#
# EDGEPROXY_ORIGIN=https://video.example.com puts the cells in front of your own server instead.
name: edgeproxy

x-confined: &confined
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  restart: unless-stopped

x-build: &build
  context: ..
  dockerfile: docker/Dockerfile

x-cell: &cell
  <<: *confined
  build: *build
  # It reaps the policy's process, should that outlive its cell.
  init: true
  # More than drain_timeout.
  stop_grace_period: 30s
  ulimits:
    nofile: {soft: 65536, hard: 65536}
  environment:
    EDGEPROXY_ORIGIN: ${EDGEPROXY_ORIGIN:-http://origin:8000}
    EDGEPROXY_SECRET: ${EDGEPROXY_SECRET:?run ./new-secrets > .env}
    EDGEPROXY_ADMIN_TOKEN: ${EDGEPROXY_ADMIN_TOKEN:?run ./new-secrets > .env}
    EDGEPROXY_ADMIN: 0.0.0.0:9180
    EDGEPROXY_CLUSTER: 0.0.0.0:9280
    EDGEPROXY_PEERS: cell-1:9280,cell-2:9280,cell-3:9280,cell-4:9280
    EDGEPROXY_CAPACITY: ${EDGEPROXY_CAPACITY:-200MB}
    EDGEPROXY_MEMORY: ${EDGEPROXY_MEMORY:-64MB}
    EDGEPROXY_PLAN_EVERY: ${EDGEPROXY_PLAN_EVERY:-10s}
    EDGEPROXY_POLICY: ${EDGEPROXY_POLICY:-}
    EDGEPROXY_POLICY_OPTIONS: ${EDGEPROXY_POLICY_OPTIONS:-}

services:
  origin:
    <<: *confined
    build: *build
    command: [origin, --listen, "0.0.0.0:8000"]
    healthcheck:
      test: [CMD, python3, -ISc, "import socket; socket.create_connection(('127.0.0.1', 8000))"]

  cell-1:
    <<: *cell
    command: [serve, --name, cell-1]
    ports: ["127.0.0.1:8081:8080", "127.0.0.1:9181:9180"]
    volumes: ["cell-1:/var/cache/edgeproxy"]
  cell-2:
    <<: *cell
    command: [serve, --name, cell-2]
    ports: ["127.0.0.1:8082:8080", "127.0.0.1:9182:9180"]
    volumes: ["cell-2:/var/cache/edgeproxy"]
  cell-3:
    <<: *cell
    command: [serve, --name, cell-3]
    ports: ["127.0.0.1:8083:8080", "127.0.0.1:9183:9180"]
    volumes: ["cell-3:/var/cache/edgeproxy"]
  cell-4:
    <<: *cell
    command: [serve, --name, cell-4]
    ports: ["127.0.0.1:8084:8080", "127.0.0.1:9184:9180"]
    volumes: ["cell-4:/var/cache/edgeproxy"]

  prometheus:
    <<: *confined
    image: prom/prometheus:v3.5.0
    command:
      - --config.file=/etc/prometheus/prometheus.yml
      - --storage.tsdb.path=/prometheus
    ports: ["127.0.0.1:9090:9090"]
    volumes: ["../grafana/prometheus:/etc/prometheus:ro", "prometheus:/prometheus"]

  grafana:
    <<: *confined
    image: grafana/grafana:12.3.0
    environment:
      GF_SECURITY_ADMIN_PASSWORD: ${GRAFANA_PASSWORD:?run ./new-secrets > .env}
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/group.json
      GF_ANALYTICS_REPORTING_ENABLED: "false"
    ports: ["127.0.0.1:3000:3000"]
    tmpfs: [/tmp]
    volumes:
      - ../grafana/provisioning/dashboards:/etc/grafana/provisioning/dashboards:ro
      - ../grafana/provisioning/datasources:/etc/grafana/provisioning/datasources:ro
      - ../grafana/dashboards:/etc/grafana/dashboards:ro
      - grafana:/var/lib/grafana

  # It sends nothing until you press Start on its page.
  locust:
    <<: *confined
    profiles: [load]
    build:
      <<: *build
      target: loadtest
    command:
      - --locustfile=loadtest/viewers.py
      - --host=http://cell-1:8080,http://cell-2:8080,http://cell-3:8080,http://cell-4:8080
      - --playlist=${PLAYLIST:-}
      - --users=40
      - --spawn-rate=4
    ports: ["127.0.0.1:8089:8089"]
    tmpfs: [/tmp]

volumes:
  cell-1: {}
  cell-2: {}
  cell-3: {}
  cell-4: {}
  prometheus: {}
  grafana: {}

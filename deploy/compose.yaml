# Run ./add-account.sh first, then `docker compose up -d --build`. See docs/deploy.md.
# Every port is published on this machine only, until BROKER_ADDRESS or DASHBOARD_ADDRESS says otherwise.
x-service: &service
  restart: unless-stopped
  security_opt: ["no-new-privileges:true"]
  logging:
    driver: local

services:
  apneastream:
    <<: *service
    build:
      context: ..
      dockerfile: deploy/Dockerfile
      target: cpu
    command:
      - run
      - --config=/etc/apneastream/config.toml
      - --mqtt=mqtt://mosquitto:1884
      - --http=0.0.0.0:8080
      - --state=/var/lib/apneastream/state
    ports: ["${DASHBOARD_ADDRESS:-127.0.0.1}:8080:8080"]
    volumes:
      - ./config.toml:/etc/apneastream/config.toml:ro
      - state:/var/lib/apneastream
      - cache:/var/cache/apneastream
    secrets: [mqtt_password, http_token]
    read_only: true
    tmpfs: [/tmp]
    cap_drop: [ALL]
    stop_grace_period: 1m
    depends_on: [mosquitto]
    healthcheck:
      test: [CMD, python, -c, "import urllib.request as r; r.urlopen('http://127.0.0.1:8080/healthz')"]
      interval: 30s
      timeout: 10s
      start_period: 2m

  mosquitto:
    <<: *service
    image: eclipse-mosquitto:2.0
    ports: ["${BROKER_ADDRESS:-127.0.0.1}:1883:1883"]
    volumes:
      - ./mosquitto:/mosquitto/config:ro
      - broker:/mosquitto/data
    secrets: [broker_passwords]
    ulimits:
      nofile: 8192

  prometheus:
    <<: *service
    image: prom/prometheus:v2.53.4
    ports: ["127.0.0.1:9090:9090"]
    volumes:
      - ./prometheus:/etc/prometheus:ro
      - prometheus:/prometheus
    secrets: [http_token]

  alertmanager:
    <<: *service
    image: prom/alertmanager:v0.28.1
    command:
      - --config.file=/etc/alertmanager/alertmanager.yml
      - --storage.path=/alertmanager
      - --cluster.listen-address=
    ports: ["127.0.0.1:9093:9093"]
    volumes:
      - ./alertmanager:/etc/alertmanager:ro
      - alertmanager:/alertmanager

  grafana:
    <<: *service
    image: grafana/grafana:11.6.0
    ports: ["127.0.0.1:3000:3000"]
    environment:
      GF_SECURITY_ADMIN_PASSWORD__FILE: /run/secrets/grafana_password
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/apneastream.json
      GF_ANALYTICS_REPORTING_ENABLED: "false"
      GF_ANALYTICS_CHECK_FOR_UPDATES: "false"
      GF_ANALYTICS_CHECK_FOR_PLUGIN_UPDATES: "false"
    volumes:
      - ./grafana/provisioning:/etc/grafana/provisioning:ro
      - ./grafana/dashboards:/etc/grafana/dashboards:ro
      - grafana:/var/lib/grafana
    secrets: [grafana_password]

secrets:
  broker_passwords: {file: ./secrets/broker_passwords}
  mqtt_password: {file: ./secrets/accounts/apneastream}
  http_token: {file: ./secrets/http_token}
  grafana_password: {file: ./secrets/grafana_password}

volumes:
  state:
  cache:
  broker:
  prometheus:
  alertmanager:
  grafana:

global:
  scrape_interval: 10s
  evaluation_interval: 10s

rule_files:
  - rules.yml

alerting:
  alertmanagers:
    - static_configs:
        - targets: ["alertmanager:9093"]

scrape_configs:
  - job_name: apneastream
    authorization:
      credentials_file: /run/secrets/http_token
    static_configs:
      - targets: ["apneastream:8080"]
    # On a cluster, ask the coordinator for its workers instead of using static_configs:
    # http_sd_configs:
    #   - url: http://apneastream:8080/api/targets
    #     authorization:
    #       credentials_file: /run/secrets/http_token

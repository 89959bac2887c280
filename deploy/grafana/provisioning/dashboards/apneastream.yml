apiVersion: 1
providers:
  - name: apneastream
    type: file
    options:
      path: /etc/grafana/dashboards

route:
  receiver: ward
  group_by: [alertname, bed]
  # The engine has already waited for as long as each alert needs.
  group_wait: 1s
  group_interval: 1m
  repeat_interval: 1h
  routes:
    - matchers: ['simulated="true"']
      receiver: nobody
    - matchers: ['team="operations"']
      receiver: operations

# Alerts show in Alertmanager's own page, and reach no one else until you fill these in.
# Keep send_resolved false for the ward: Alertmanager also calls an alert resolved when its night
# ends or the engine dies, and neither means that the patient is better.
receivers:
  - name: ward
    # webhook_configs:
    #   - url: https://pager.example/hook
    #     send_resolved: false
  - name: operations
  - name: nobody

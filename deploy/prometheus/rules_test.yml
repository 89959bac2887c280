# promtool test rules deploy/prometheus/rules_test.yml
rule_files: [rules.yml]
evaluation_interval: 1m

tests:
  - name: each of the engine's alerts is passed on while it fires, for its own bed only
    interval: 1m
    input_series:
      - {series: 'apneastream_bed_info{bed="a", profile="adult", simulated="false"}', values: 1x12}
      - {series: 'apneastream_bed_info{bed="b", profile="adult", simulated="false"}', values: 1x12}
      - {series: 'apneastream_alert_firing{bed="b", name="rate_high"}', values: 0x12}
      - {series: 'apneastream_alert_firing{bed="a", name="rate_high"}', values: 0x0 1 0x5}
      - {series: 'apneastream_alert_firing{bed="a", name="rate_rising"}', values: 0x1 1 0x5}
      - {series: 'apneastream_alert_firing{bed="a", name="spo2_low"}', values: 0x2 1 0x5}
      - {series: 'apneastream_alert_firing{bed="a", name="apnea_long"}', values: 0x3 1 0x5}
      - {series: 'apneastream_alert_firing{bed="a", name="signal_lost"}', values: 0x4 1 0x5}
    alert_rule_test:
      - {eval_time: 0m, alertname: RateHigh, exp_alerts: []}
      - {eval_time: 2m, alertname: RateHigh, exp_alerts: []}
      - eval_time: 1m
        alertname: RateHigh
        exp_alerts:
          - exp_labels: {bed: a, name: rate_high, profile: adult, simulated: "false", severity: warning, team: ward}
            exp_annotations:
              summary: "a: breathing is often disturbed."
              caveat: Not a medical device.
      - {eval_time: 1m, alertname: RateRising, exp_alerts: []}
      - {eval_time: 3m, alertname: RateRising, exp_alerts: []}
      - eval_time: 2m
        alertname: RateRising
        exp_alerts:
          - exp_labels: {bed: a, name: rate_rising, profile: adult, simulated: "false", severity: warning, team: ward}
            exp_annotations:
              summary: "a: breathing is getting worse than earlier tonight."
              caveat: Not a medical device.
      - {eval_time: 2m, alertname: Spo2Low, exp_alerts: []}
      - {eval_time: 4m, alertname: Spo2Low, exp_alerts: []}
      - eval_time: 3m
        alertname: Spo2Low
        exp_alerts:
          - exp_labels: {bed: a, name: spo2_low, profile: adult, simulated: "false", severity: critical, team: ward}
            exp_annotations:
              summary: "a: SpO2 has stayed low."
              caveat: Not a medical device.
      - {eval_time: 3m, alertname: ApneaLong, exp_alerts: []}
      - {eval_time: 5m, alertname: ApneaLong, exp_alerts: []}
      - eval_time: 4m
        alertname: ApneaLong
        exp_alerts:
          - exp_labels: {bed: a, name: apnea_long, profile: adult, simulated: "false", severity: critical, team: ward}
            exp_annotations:
              summary: "a: a long pause in breathing, or a displaced sensor (not validated)."
              caveat: Not a medical device.
      - {eval_time: 4m, alertname: SignalLost, exp_alerts: []}
      - {eval_time: 6m, alertname: SignalLost, exp_alerts: []}
      - eval_time: 5m
        alertname: SignalLost
        exp_alerts:
          - exp_labels: {bed: a, name: signal_lost, profile: adult, simulated: "false", severity: warning, team: ward}
            exp_annotations:
              summary: "a: a sensor or the whole feed is lost."
              caveat: Not a medical device.

  - name: the alerts on deep dips and on equipment are passed on, and an overload only once
    interval: 1m
    input_series:
      - {series: 'apneastream_bed_info{bed="a", profile="adult", simulated="false"}', values: 1x2}
      - {series: 'apneastream_alert_firing{bed="a", name="spo2_critical"}', values: 0 1}
      - {series: 'apneastream_alert_firing{bed="a", name="spo2_lost"}', values: 0 1}
      - {series: 'apneastream_alert_firing{bed="a", name="battery_low"}', values: 0 1}
      - {series: 'apneastream_alert_firing{bed="a", name="overloaded"}', values: 0 1}
      - {series: 'apneastream_alert_firing{bed="b", name="overloaded"}', values: 0 1}
    alert_rule_test:
      - {eval_time: 0m, alertname: Spo2Critical, exp_alerts: []}
      - {eval_time: 0m, alertname: EngineOverloaded, exp_alerts: []}
      - eval_time: 1m
        alertname: Spo2Critical
        exp_alerts:
          - exp_labels: {bed: a, name: spo2_critical, profile: adult, simulated: "false", severity: critical, team: ward}
            exp_annotations:
              summary: "a: SpO2 has fallen very low."
              caveat: Not a medical device.
      - eval_time: 1m
        alertname: Spo2Lost
        exp_alerts:
          - exp_labels: {bed: a, name: spo2_lost, profile: adult, simulated: "false", severity: critical, team: ward}
            exp_annotations:
              summary: "a: the oximeter was lost after a fall, or after another sensor."
              caveat: Not a medical device.
      - eval_time: 1m
        alertname: BatteryLow
        exp_alerts:
          - exp_labels: {bed: a, name: battery_low, profile: adult, simulated: "false", severity: warning, team: ward}
            exp_annotations:
              summary: "a: a device's battery is low."
              caveat: Not a medical device.
      - eval_time: 1m
        alertname: EngineOverloaded
        exp_alerts:
          - exp_labels: {severity: critical, team: ward}
            exp_annotations: {summary: "The engine is past its capacity: every bed's alerts may be late."}

  - name: a simulated child says so, and its alert goes when its series do
    interval: 1m
    input_series:
      - {series: 'apneastream_bed_info{bed="c", profile="child", simulated="true"}', values: 1 1 stale}
      - {series: 'apneastream_alert_firing{bed="c", name="spo2_low"}', values: 1 1 stale}
    alert_rule_test:
      - {eval_time: 2m, alertname: Spo2Low, exp_alerts: []}
      - eval_time: 1m
        alertname: Spo2Low
        exp_alerts:
          - exp_labels: {bed: c, name: spo2_low, profile: child, simulated: "true", severity: critical, team: ward}
            exp_annotations:
              summary: "c: SpO2 has stayed low."
              caveat: Simulated bed. Not validated in children. Not a medical device.

  - name: a bed is unwatched when every sensor is lost or its feed is silent
    interval: 1m
    input_series:
      - {series: 'apneastream_bed_info{bed="partly", profile="adult", simulated="false"}', values: 1x5}
      - {series: 'apneastream_bed_info{bed="lost", profile="adult", simulated="false"}', values: 1x5}
      - {series: 'apneastream_bed_info{bed="silent", profile="adult", simulated="false"}', values: 1x5}
      - {series: 'apneastream_signal_valid{bed="partly", role="flow"}', values: 0x5}
      - {series: 'apneastream_signal_valid{bed="partly", role="spo2"}', values: 1x5}
      - {series: 'apneastream_silent_seconds{bed="partly"}', values: 0x5}
      - {series: 'apneastream_signal_valid{bed="lost", role="spo2"}', values: 0x5}
      - {series: 'apneastream_silent_seconds{bed="silent"}', values: 15+60x5}
    alert_rule_test:
      - {eval_time: 2m, alertname: BedUnwatched, exp_alerts: []}
      - eval_time: 3m
        alertname: BedUnwatched
        exp_alerts:
          - exp_labels: {bed: lost, profile: adult, simulated: "false", severity: critical, team: ward}
            exp_annotations:
              summary: "lost: no usable signal from any sensor."
              caveat: Not a medical device.
          - exp_labels: {bed: silent, profile: adult, simulated: "false", severity: critical, team: ward}
            exp_annotations:
              summary: "silent: no usable signal from any sensor."
              caveat: Not a medical device.

  - name: the engine's own troubles alert once they last
    interval: 1m
    input_series:
      - {series: 'up{job="apneastream"}', values: 1 0x20}
      - {series: apneastream_lag_seconds, values: 1 45x20}
      - {series: apneastream_shedding, values: 0 1x20}
      - {series: 'apneastream_fault{part="store"}', values: _ 1x20}
      - {series: 'apneastream_dropped_total{reason="often"}', values: 0+3x20}
      - {series: 'apneastream_dropped_total{reason="once"}', values: 0 1x20}
    alert_rule_test:
      - {eval_time: 1m, alertname: EngineDown, exp_alerts: []}
      - eval_time: 15m
        alertname: EngineDown
        exp_alerts:
          - exp_labels: {job: apneastream, severity: critical, team: ward}
            exp_annotations: {summary: "apneastream is not answering: its beds are not being watched."}
      - {eval_time: 1m, alertname: EngineBehind, exp_alerts: []}
      - eval_time: 15m
        alertname: EngineBehind
        exp_alerts:
          - exp_labels: {severity: critical, team: operations}
            exp_annotations: {summary: "Scoring, and so every alert, is more than 30 s late."}
      - {eval_time: 1m, alertname: EngineShedding, exp_alerts: []}
      - eval_time: 15m
        alertname: EngineShedding
        exp_alerts:
          - exp_labels: {severity: warning, team: operations}
            exp_annotations: {summary: "Past capacity: models are paused, detectors and alerts go on."}
      - {eval_time: 1m, alertname: EngineFault, exp_alerts: []}
      - eval_time: 15m
        alertname: EngineFault
        exp_alerts:
          - exp_labels: {part: store, severity: warning, team: operations}
            exp_annotations: {summary: "Not working: store. The log says why."}
      - {eval_time: 1m, alertname: EngineDropping, exp_alerts: []}
      - eval_time: 15m
        alertname: EngineDropping
        exp_alerts:
          - exp_labels: {reason: often, severity: warning, team: operations}
            exp_annotations: {summary: "Input or output keeps being dropped: often."}

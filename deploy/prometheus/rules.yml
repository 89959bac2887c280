groups:
  # The engine decides these, with each bed's own thresholds and hysteresis, so none has a `for`.
  - name: beds
    rules:
      # Adds the labels that say how far to trust an alert.
      - record: bed:apneastream_alert_firing
        expr: >
          max by (bed, name) (apneastream_alert_firing == 1)
          * on (bed) group_left (profile, simulated)
          topk by (bed) (1, apneastream_bed_info)

      - alert: RateHigh
        expr: bed:apneastream_alert_firing{name="rate_high"}
        labels: {severity: warning, team: ward}
        annotations:
          summary: "{{ $labels.bed }}: breathing is often disturbed."
          caveat: &caveat >-
            {{ if eq $labels.simulated "true" }}Simulated bed. {{ end -}}
            {{ if eq $labels.profile "child" }}Not validated in children. {{ end -}}
            Not a medical device.

      - alert: RateRising
        expr: bed:apneastream_alert_firing{name="rate_rising"}
        labels: {severity: warning, team: ward}
        annotations:
          summary: "{{ $labels.bed }}: breathing is getting worse than earlier tonight."
          caveat: *caveat

      - alert: Spo2Low
        expr: bed:apneastream_alert_firing{name="spo2_low"}
        labels: {severity: critical, team: ward}
        annotations:
          summary: "{{ $labels.bed }}: SpO2 has stayed low."
          caveat: *caveat

      - alert: Spo2Critical
        expr: bed:apneastream_alert_firing{name="spo2_critical"}
        labels: {severity: critical, team: ward}
        annotations:
          summary: "{{ $labels.bed }}: SpO2 has fallen very low."
          caveat: *caveat

      - alert: Spo2Lost
        expr: bed:apneastream_alert_firing{name="spo2_lost"}
        labels: {severity: critical, team: ward}
        annotations:
          summary: "{{ $labels.bed }}: the oximeter was lost after a fall, or after another sensor."
          caveat: *caveat

      - alert: BatteryLow
        expr: bed:apneastream_alert_firing{name="battery_low"}
        labels: {severity: warning, team: ward}
        annotations:
          summary: "{{ $labels.bed }}: a device's battery is low."
          caveat: *caveat

      - alert: ApneaLong
        expr: bed:apneastream_alert_firing{name="apnea_long"}
        labels: {severity: critical, team: ward}
        annotations:
          summary: "{{ $labels.bed }}: a long pause in breathing, or a displaced sensor (not validated)."
          caveat: *caveat

      - alert: SignalLost
        expr: bed:apneastream_alert_firing{name="signal_lost"}
        labels: {severity: warning, team: ward}
        annotations:
          summary: "{{ $labels.bed }}: a sensor or the whole feed is lost."
          caveat: *caveat

      # From the signals, not from the alert bed_unwatched, so that it holds whichever loss came first.
      - alert: BedUnwatched
        expr: >
          (max by (bed) (apneastream_signal_valid) == 0 or max by (bed) (apneastream_silent_seconds) > 0)
          * on (bed) group_left (profile, simulated)
          topk by (bed) (1, apneastream_bed_info)
        for: 3m
        labels: {severity: critical, team: ward}
        annotations:
          summary: "{{ $labels.bed }}: no usable signal from any sensor."
          caveat: *caveat

  - name: engine
    rules:
      - alert: EngineDown
        expr: up{job="apneastream"} == 0 or absent(up{job="apneastream"})
        for: 1m
        labels: {severity: critical, team: ward}
        annotations:
          summary: "apneastream is not answering: its beds are not being watched."

      - alert: EngineBehind
        expr: apneastream_lag_seconds > 30
        for: 2m
        labels: {severity: critical, team: operations}
        annotations:
          summary: "Scoring, and so every alert, is more than 30 s late."

      # It fires on every bed at once, and is passed on once.
      - alert: EngineOverloaded
        expr: max(apneastream_alert_firing{name="overloaded"}) == 1
        labels: {severity: critical, team: ward}
        annotations:
          summary: "The engine is past its capacity: every bed's alerts may be late."

      - alert: EngineShedding
        expr: apneastream_shedding == 1
        for: 2m
        labels: {severity: warning, team: operations}
        annotations:
          summary: "Past capacity: models are paused, detectors and alerts go on."

      - alert: EngineFault
        expr: apneastream_fault == 1
        for: 1m
        labels: {severity: warning, team: operations}
        annotations:
          summary: "Not working: {{ $labels.part }}. The log says why."

      - alert: EngineDropping
        expr: increase(apneastream_dropped_total[5m]) > 0
        for: 10m
        labels: {severity: warning, team: operations}
        annotations:
          summary: "Input or output keeps being dropped: {{ $labels.reason }}."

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

      # SignalLost fires only once, so a cannula that came off earlier would hide the loss of the rest.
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

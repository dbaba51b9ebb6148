# Alert rules for apcd. Name this file under rule_files, and call the scrape job "apcd".
groups:
  - name: apcd
    rules:
      - alert: ApcdDown
        expr: up{job="apcd"} == 0 or absent(up{job="apcd"})
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: The daemon is not answering. Nodes stop when their plans' lifetime ends.

      # Each problem is an alert of its own, with the labels kind, subject and severity.
      # The window keeps one that comes and goes from starting its wait afresh.
      - alert: ApcdCritical
        expr: max_over_time(apcd_problem{severity="critical"}[2m])
        for: 3m
        annotations:
          summary: "{{ $labels.kind }} {{ $labels.subject }}: pairs or state are being lost. apcd status says more."

      - alert: ApcdWarning
        expr: max_over_time(apcd_problem{severity="warning"}[2m])
        for: 5m
        annotations:
          summary: "{{ $labels.kind }} {{ $labels.subject }}: apcd status says more."

      - alert: ApcdTelemetryRefused
        expr: increase(apcd_samples_refused_total[5m]) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: The daemon keeps refusing telemetry. Its log names the cause.

      - alert: ApcdPlansFlapping
        expr: increase(apcd_plan_changes_total[10m]) > 60 * count without (path) (apcd_path_version)
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Paths change plan more than every 10 s on average, and each change loses pairs.

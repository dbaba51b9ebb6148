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

      - alert: ApcdPathStopped
        expr: apcd_path_feasible == 0 unless apcd_path_paused == 1
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: Path {{ $labels.path }} has no plan that meets its request. apcd status says why.

      - alert: ApcdMeasuredBelowTarget
        expr: apcd_path_measured_fidelity_high < apcd_path_target_fidelity and apcd_path_feasible == 1
        for: 10m
        labels: {severity: critical}
        annotations:
          summary: The pairs of path {{ $labels.path }} are measured to be below their target fidelity.

      - alert: ApcdStateNotSaved
        expr: increase(apcd_saves_failed_total[2m]) > 0
        for: 3m
        labels: {severity: critical}
        annotations:
          summary: The daemon cannot save its state, and a restart would lose it. Check the disk.

      - alert: ApcdPlanBlocked
        expr: apcd_path_blocked == 1
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: A node refuses, or does not answer, a newer plan for path {{ $labels.path }}.

      - alert: ApcdAgentSilent
        expr: apcd_agent_live == 0 unless apcd_agent_paused == 1
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: The agent of node {{ $labels.node }} is silent, so its paths cannot change plan.

      - alert: ApcdLinkDown
        expr: apcd_link_up == 0 unless apcd_link_dark == 1 unless apcd_link_paused == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Link {{ $labels.link }} is down.

      - alert: ApcdLinkDark
        expr: apcd_link_dark == 1 unless apcd_link_paused == 1
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: The heralds of link {{ $labels.link }} have stopped, and nobody has said that it is down.

      - alert: ApcdTelemetryStale
        expr: apcd_link_stale == 1
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: Link {{ $labels.link }} sends no telemetry, so its plans rest on old values.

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

      - alert: ApcdOtherProblem
        expr: apcd_problems > 0 unless on (job, instance) ALERTS{alertname=~"Apcd.+", alertname!="ApcdOtherProblem"}
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: apcd status lists a problem, such as a failed reload or an internal error.

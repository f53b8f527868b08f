# Prometheus alert rules, for a scrape job named psid. See docs/monitoring.md.
groups:
  - name: psid
    rules:
      - alert: PsidAgentDown
        expr: up{job="psid"} == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "The agent on {{ $labels.instance }} does not answer, so probes move no traffic."
      - alert: PsidConfigNotInForce
        expr: psid_config_in_force == 0 or psid_objects_failing > 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} does not run all of its configuration; see psid show."
      - alert: PsidInterfaceNotAttached
        expr: psid_interface_attached == 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "The dataplane of {{ $labels.instance }} is not on {{ $labels.interface }}."
      - alert: PsidPolicyDown
        expr: psid_policy_up == 0
        labels: {severity: critical}
        annotations:
          summary: "Policy {{ $labels.policy }} on {{ $labels.instance }} has no valid path."
      - alert: PsidPathDown
        expr: psid_stamp_up == 0
        labels: {severity: warning}
        annotations:
          summary: "Probes of {{ $labels.policy }}/{{ $labels.candidate_path }} from {{ $labels.instance }} are lost."
      - alert: PsidPathDegraded
        expr: psid_stamp_alarm == 1
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.policy }}/{{ $labels.candidate_path }} from {{ $labels.instance }} is over its {{ $labels.alarm }} threshold."
      - alert: PsidProtectionSwitched
        expr: psid_protection_on_primary == 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Group {{ $labels.group }} on {{ $labels.instance }} has left its primary."
      - alert: PsidDrops
        expr: rate(psid_drops_total[5m]) > 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} counts {{ $value | humanize }} packets a second as {{ $labels.reason }}."

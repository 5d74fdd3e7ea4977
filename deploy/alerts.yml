# Prometheus alert rules for a dcn fleet. `dcn provision` copies them beside the targets.
groups:
  - name: dcn-fleet
    rules:
      - alert: DcnAggregatorDown
        expr: up{job="dcn-aggregator"} == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: The aggregator does not answer, so its alarms are silent too.
      - alert: DcnFleetCritical
        expr: dcn_aggregator_alarm{code=~"no_contact|shortfall|not_delivering|reactive_shortfall"} == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "The aggregator raises {{ $labels.code }}. Run `aggregator status`."
      - alert: DcnFleetWarning
        expr: dcn_aggregator_alarm{code!~"no_contact|shortfall|not_delivering|reactive_shortfall"} == 1
        # Longer than an upgrade keeps any node away.
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The aggregator raises {{ $labels.code }}. Run `aggregator status`."
      - alert: DcnNodeMissing
        expr: dcn_fleet_node_missing == 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Node {{ $labels.node }} is out of the fleet's reach."
      - alert: DcnUpgradeUnfinished
        expr: count by (instance) (dcn_fleet_version_nodes > 0) > 1
        for: 1d
        labels: {severity: warning}
        annotations:
          summary: "{{ $value }} versions of dcn have run side by side for a day."

  - name: dcn-nodes
    rules:
      - alert: DcnNodeDown
        expr: up{job="dcn-node"} == 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Node {{ $labels.node }} does not answer on its health port."
      - alert: DcnNodeCutOff
        expr: dcn_node_health{health="failing"} == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Node {{ $labels.node }} reaches no command node."
      - alert: DcnNodeRestarting
        expr: changes(process_start_time_seconds{job="dcn-node"}[30m]) > 3
        labels: {severity: warning}
        annotations:
          summary: "Node {{ $labels.node }} keeps restarting."
      - alert: DcnLinkDown
        expr: dcn_link_up == 0
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "Node {{ $labels.node }} has no link to {{ $labels.peer }}."
      - alert: DcnDeviceFault
        expr: dcn_device_fault == 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Device {{ $labels.device }} at {{ $labels.node }} has a fault. Run `dcn status` there."
      - alert: DcnCertificateEnding
        expr: dcn_node_certificate_expiry_timestamp_seconds - time() < 30 * 86400
        labels: {severity: warning}
        annotations:
          summary: "The certificate of {{ $labels.node }} has under 30 days left. Provision again."
      - alert: DcnStateUnsaved
        expr: dcn_node_state_unsaved == 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Node {{ $labels.node }} cannot save its energy counts. Its card may be failing."

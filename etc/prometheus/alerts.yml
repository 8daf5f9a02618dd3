groups:
  - name: resource-priority
    rules:
      - alert: ResourcePriorityDown
        expr: up{job="resource-priority"} == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} gives no metrics. Check that the server runs; rpctl doctor says why not."

      - alert: ResourcePriorityTimerStalled
        expr: rp_timer_age_seconds > 5
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: "Queues, preemption and overload control stand still on {{ $labels.instance }}. Restart the server."

      - alert: ResourcePriorityErrors
        expr: increase(rp_errors_total[5m]) > 0
        labels: {severity: critical}
        annotations:
          summary: "The module fails at stage {{ $labels.stage }} on {{ $labels.instance }}, so calls may lose their priority. Its log has the cause."

      - alert: ResourcePriorityEmergencyCallsLost
        expr: increase(rp_emergency_calls_total{outcome=~"blocked|timeout|shed"}[5m]) > 0
        labels: {severity: critical}
        annotations:
          summary: "Calls of the kind {{ $labels.kind }} are lost on {{ $labels.instance }} ({{ $labels.outcome }}). The log names them. See rpctl status, and add capacity."

      - alert: ResourcePriorityCallsBlocked
        # dsn.routine and its like are what an ordinary call carries where every call is marked.
        expr: >
          sum without (priority, outcome) (increase(rp_requests_total{
            namespace!="none", priority!="routine", outcome=~"blocked|timeout|shed"}[5m])) > 0
        labels: {severity: critical}
        annotations:
          summary: "Calls marked {{ $labels.namespace }} do not get through {{ $labels.instance }}. See rpctl status, and add capacity or a reserve."

      - alert: ResourcePriorityOverload
        expr: max_over_time(rp_overload_level[1m]) > 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} sheds ordinary requests. Find their source, or add workers or nodes."

      - alert: ResourcePriorityNextHopOverloaded
        expr: sum without (result) (increase(rp_peer_held_back_total[1m])) > 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} holds requests back from {{ $labels.peer }}, which is overloaded or silent. Give its route another next hop."

      - alert: ResourcePriorityPeerIgnoresLimit
        expr: rate(rp_peer_excess_total[1m]) > 10
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.peer }} sends {{ $labels.instance }} more than it is told to. Ask its operator to check overload control."

      - alert: ResourcePriorityReloadFailed
        expr: rp_policy_reload_failing == 1
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} keeps its old policy, and may not start again with the new one. Run rpctl check."

      - alert: ResourcePriorityRecordsLost
        expr: sum by (instance) (increase(rp_records_lost_total[5m])) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} is losing call records. Run rpctl doctor."

      - alert: ResourcePriorityTableStale
        # Raise this above three times your longest `refresh`.
        expr: rp_table_age_seconds > 1800
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "Table {{ $labels.table }} on {{ $labels.instance }} is old, so grants and revocations do not arrive. The log has the cause."

      - alert: ResourcePriorityClusterDisconnected
        expr: rp_cluster_connected == 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} is cut off from Redis and uses only its share of each pool. rpctl status has the cause."

      - alert: ResourcePriorityCertificatesFail
        expr: increase(rp_passports_total{result=~"certificate_unavailable|certificate_expired"}[5m]) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "PASSporTs keep failing with {{ $labels.result }} on {{ $labels.instance }}. The log names the certificate."

      - alert: ResourcePriorityCrlFailing
        expr: rp_crl_failing == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} cannot get the CRL {{ $labels.source }}, so new revocations do not arrive. The log has the cause."

      - alert: ResourcePriorityCrlOverdue
        expr: time() > rp_crl_next_update_timestamp_seconds
        for: 2h
        labels: {severity: warning}
        annotations:
          summary: "The CRL {{ $labels.source }} on {{ $labels.instance }} is past its next update. See that its source gets new ones."

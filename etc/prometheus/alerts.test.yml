# promtool test rules alerts.test.yml
rule_files: [alerts.yml]
evaluation_interval: 30s

tests:
  - name: a target that stays down
    interval: 1m
    input_series:
      - series: 'up{job="resource-priority",instance="a"}'
        values: 1 1 0x9
      - series: 'up{job="other",instance="b"}'
        values: 0x11
    alert_rule_test:
      - {alertname: ResourcePriorityDown, eval_time: 2m}
      - alertname: ResourcePriorityDown
        eval_time: 4m
        exp_alerts:
          - exp_labels: {severity: critical, instance: a, job: resource-priority}
            exp_annotations:
              summary: a gives no metrics. Check that the server runs; rpctl doctor says why not.

  - name: a timer that has stopped
    interval: 1m
    input_series:
      - series: 'rp_timer_age_seconds{instance="a"}'
        values: 0.04 0.04 60+60x9
    alert_rule_test:
      - {alertname: ResourcePriorityTimerStalled, eval_time: 1m}
      - alertname: ResourcePriorityTimerStalled
        eval_time: 3m
        exp_alerts:
          - exp_labels: {severity: critical, instance: a}
            exp_annotations:
              summary: Queues, preemption and overload control stand still on a. Restart the server.

  - name: one error
    interval: 1m
    input_series:
      - series: 'rp_errors_total{instance="a",stage="request"}'
        values: 0 0 1x20
    alert_rule_test:
      - {alertname: ResourcePriorityErrors, eval_time: 1m}
      - alertname: ResourcePriorityErrors
        eval_time: 3m
        exp_alerts:
          - exp_labels: {severity: critical, instance: a, stage: request}
            exp_annotations:
              summary: The module fails at stage request on a, so calls may lose their priority. Its log has the cause.
      - {alertname: ResourcePriorityErrors, eval_time: 10m}

  - name: one emergency call or callback is lost in each way, while others go on or are given up
    interval: 1m
    input_series:
      - series: 'rp_emergency_calls_total{instance="a",kind="emergency",outcome="shed"}'
        values: 0 0 1x20
      - series: 'rp_emergency_calls_total{instance="a",kind="emergency",outcome="blocked"}'
        values: 0 0 1x20
      - series: 'rp_emergency_calls_total{instance="a",kind="callback",outcome="timeout"}'
        values: 0 0 1x20
      - series: 'rp_emergency_calls_total{instance="a",kind="emergency",outcome="accepted"}'
        values: 0+5x20
      - series: 'rp_emergency_calls_total{instance="a",kind="emergency",outcome="cancelled"}'
        values: 0+5x20
    alert_rule_test:
      - {alertname: ResourcePriorityEmergencyCallsLost, eval_time: 1m}
      - alertname: ResourcePriorityEmergencyCallsLost
        eval_time: 3m
        exp_alerts:
          - exp_labels: {severity: critical, instance: a, kind: emergency, outcome: shed}
            exp_annotations:
              summary: Calls of the kind emergency are lost on a (shed). The log names them. See rpctl status, and add capacity.
          - exp_labels: {severity: critical, instance: a, kind: emergency, outcome: blocked}
            exp_annotations:
              summary: Calls of the kind emergency are lost on a (blocked). The log names them. See rpctl status, and add capacity.
          - exp_labels: {severity: critical, instance: a, kind: callback, outcome: timeout}
            exp_annotations:
              summary: Calls of the kind callback are lost on a (timeout). The log names them. See rpctl status, and add capacity.
      - {alertname: ResourcePriorityEmergencyCallsLost, eval_time: 10m}

  - name: a priority call is blocked, while ordinary ones are all the time
    interval: 1m
    input_series:
      - series: 'rp_requests_total{instance="a",namespace="ets",priority="0",outcome="blocked"}'
        values: 0 0 1x20
      - series: 'rp_requests_total{instance="a",namespace="ets",priority="0",outcome="forbidden"}'
        values: 0+5x20
      - series: 'rp_requests_total{instance="a",namespace="dsn",priority="routine",outcome="blocked"}'
        values: 0+5x20
      - series: 'rp_requests_total{instance="a",namespace="none",priority="none",outcome="shed"}'
        values: 0+5x20
    alert_rule_test:
      - {alertname: ResourcePriorityCallsBlocked, eval_time: 1m}
      - alertname: ResourcePriorityCallsBlocked
        eval_time: 3m
        exp_alerts:
          - exp_labels: {severity: critical, instance: a, namespace: ets}
            exp_annotations:
              summary: Calls marked ets do not get through a. See rpctl status, and add capacity or a reserve.
      - {alertname: ResourcePriorityCallsBlocked, eval_time: 10m}

  - name: overload that lasts
    interval: 1m
    input_series:
      - series: 'rp_overload_level{instance="a"}'
        values: 0 1 2 1 1 1 0x9
    alert_rule_test:
      - {alertname: ResourcePriorityOverload, eval_time: 2m}
      - alertname: ResourcePriorityOverload
        eval_time: 4m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a}
            exp_annotations:
              summary: a sheds ordinary requests. Find their source, or add workers or nodes.
      - {alertname: ResourcePriorityOverload, eval_time: 9m}

  - name: a failed reload, until one succeeds
    interval: 1m
    input_series:
      - series: 'rp_policy_reload_failing{instance="a"}'
        values: 0 0 1 1 0
    alert_rule_test:
      - {alertname: ResourcePriorityReloadFailed, eval_time: 1m}
      - alertname: ResourcePriorityReloadFailed
        eval_time: 3m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a}
            exp_annotations:
              summary: a keeps its old policy, and may not start again with the new one. Run rpctl check.
      - {alertname: ResourcePriorityReloadFailed, eval_time: 4m}

  - name: a table that is no longer refreshed
    interval: 1m
    input_series:
      - series: 'rp_table_age_seconds{instance="a",table="sqlite-1"}'
        values: 1700+60x5 3
    alert_rule_test:
      - {alertname: ResourcePriorityTableStale, eval_time: 1m}
      - alertname: ResourcePriorityTableStale
        eval_time: 4m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a, table: sqlite-1}
            exp_annotations:
              summary: Table sqlite-1 on a is old, so grants and revocations do not arrive. The log has the cause.
      - {alertname: ResourcePriorityTableStale, eval_time: 6m}

  - name: a node without Redis
    interval: 1m
    input_series:
      - series: 'rp_cluster_connected{instance="a"}'
        values: 1 0 0 0 1
    alert_rule_test:
      - {alertname: ResourcePriorityClusterDisconnected, eval_time: 1m}
      - alertname: ResourcePriorityClusterDisconnected
        eval_time: 3m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a}
            exp_annotations:
              summary: a is cut off from Redis and uses only its share of each pool. rpctl status has the cause.
      - {alertname: ResourcePriorityClusterDisconnected, eval_time: 4m}

  - name: a certificate that cannot be fetched
    interval: 1m
    input_series:
      - series: 'rp_passports_total{instance="a",result="certificate_unavailable"}'
        values: 0+1x20
      - series: 'rp_passports_total{instance="a",result="signature"}'
        values: 0+1x20
    alert_rule_test:
      - {alertname: ResourcePriorityCertificatesFail, eval_time: 5m}
      - alertname: ResourcePriorityCertificatesFail
        eval_time: 12m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a, result: certificate_unavailable}
            exp_annotations:
              summary: PASSporTs keep failing with certificate_unavailable on a. The log names the certificate.

  - name: a CRL that cannot be had
    interval: 1m
    input_series:
      - series: 'rp_crl_failing{instance="a",source="/sti.crl"}'
        values: 0 1x8 0
    alert_rule_test:
      - {alertname: ResourcePriorityCrlFailing, eval_time: 4m}
      - alertname: ResourcePriorityCrlFailing
        eval_time: 8m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a, source: /sti.crl}
            exp_annotations:
              summary: a cannot get the CRL /sti.crl, so new revocations do not arrive. The log has the cause.
      - {alertname: ResourcePriorityCrlFailing, eval_time: 10m}

  - name: a CRL that nobody renews
    interval: 1m
    input_series:
      - series: 'rp_crl_next_update_timestamp_seconds{instance="a",source="/sti.crl"}'
        values: 600x150 90000x10
    alert_rule_test:
      - {alertname: ResourcePriorityCrlOverdue, eval_time: 120m}
      - alertname: ResourcePriorityCrlOverdue
        eval_time: 140m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a, source: /sti.crl}
            exp_annotations:
              summary: The CRL /sti.crl on a is past its next update. See that its source gets new ones.
      - {alertname: ResourcePriorityCrlOverdue, eval_time: 155m}

  - name: a next hop that asks for less, and a peer that sends too much
    interval: 15s
    input_series:
      - series: 'rp_peer_held_back_total{instance="a",peer="gateway",result="diverted"}'
        values: 0+5x16 80x12
      - series: 'rp_peer_excess_total{instance="a",peer="carrier"}'
        values: 0+600x16 9600x12
      - series: 'rp_peer_excess_total{instance="a",peer="obedient"}'
        values: 0+15x28
    alert_rule_test:
      - {alertname: ResourcePriorityNextHopOverloaded, eval_time: 1m}
      - alertname: ResourcePriorityNextHopOverloaded
        eval_time: 4m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a, peer: gateway}
            exp_annotations:
              summary: a holds requests back from gateway, which is overloaded or silent. Give its route another next hop.
      - alertname: ResourcePriorityPeerIgnoresLimit
        eval_time: 4m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a, peer: carrier}
            exp_annotations:
              summary: carrier sends a more than it is told to. Ask its operator to check overload control.
      - {alertname: ResourcePriorityNextHopOverloaded, eval_time: 7m}
      - {alertname: ResourcePriorityPeerIgnoresLimit, eval_time: 7m}

  - interval: 15s
    input_series:
      - series: 'rp_records_lost_total{instance="a",cause="file"}'
        values: 0x8 3x32
    alert_rule_test:
      - {alertname: ResourcePriorityRecordsLost, eval_time: 1m}
      - alertname: ResourcePriorityRecordsLost
        eval_time: 4m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a}
            exp_annotations:
              summary: a is losing call records. Run rpctl doctor.
      - {alertname: ResourcePriorityRecordsLost, eval_time: 9m}

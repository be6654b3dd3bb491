# promtool test rules alerts.test.yml
rule_files: [alerts.yml]
tests:
  - interval: 1m
    input_series:
      - {series: 'up{job="coapost"}', values: 0x20}
    alert_rule_test:
      - {alertname: CoapostDown, eval_time: 0m, exp_alerts: []}
      - alertname: CoapostDown
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: critical, job: coapost}
            exp_annotations: {summary: "The broker does not answer, or its UDP loop is stuck."}
  - interval: 1m
    input_series:
      - {series: 'coapost_database_up', values: 0x20}
    alert_rule_test:
      - {alertname: CoapostDatabaseDown, eval_time: 0m, exp_alerts: []}
      - alertname: CoapostDatabaseDown
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations: {summary: "The database is away, so publishes get 5.03 and no device can connect."}
  - interval: 1m
    input_series:
      - {series: 'coapost_nats_up', values: 0x20}
    alert_rule_test:
      - {alertname: CoapostNatsDown, eval_time: 0m, exp_alerts: []}
      - alertname: CoapostNatsDown
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations: {summary: "The node has no NATS, so changes of other nodes reach it late, and no record is forwarded."}
  - interval: 1m
    input_series:
      - {series: 'coapost_nats_up', values: 1x20}
      - {series: 'coapost_cluster_changes_repaired_total', values: 0+10x20}
      - {series: 'coapost_cluster_changes_received_total', values: 0+100x20}
    alert_rule_test:
      - {alertname: CoapostNatsLosing, eval_time: 0m, exp_alerts: []}
      - alertname: CoapostNatsLosing
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations: {summary: "Over 1% of changes do not arrive over NATS. Check its routes, its permissions and max_payload."}
  - interval: 1m
    input_series:
      - {series: 'coapost_responses_total{code="5.03"}', values: 0+10x20}
      - {series: 'coapost_requests_total', values: 0+100x20}
    alert_rule_test:
      - {alertname: CoapostOverloaded, eval_time: 0m, exp_alerts: []}
      - alertname: CoapostOverloaded
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations: {summary: "Over 1% of requests get 5.03."}
  - interval: 1m
    input_series:
      - {series: 'coapost_handshake_failures_total{cause="unknown_ca"}', values: 0+60x20}
      - {series: 'coapost_handshakes_total{kind="full"}', values: 0+60x20}
    alert_rule_test:
      - {alertname: CoapostHandshakesFailing, eval_time: 0m, exp_alerts: []}
      - alertname: CoapostHandshakesFailing
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: warning, cause: unknown_ca}
            exp_annotations: {summary: "Many handshakes fail. The cause label and the log say why."}
  - interval: 1m
    input_series:
      - {series: 'coapost_records_dropped_total{reason="too_many_handshakes"}', values: 0+600x20}
    alert_rule_test:
      - {alertname: CoapostHandshakeFlood, eval_time: 0m, exp_alerts: []}
      - alertname: CoapostHandshakeFlood
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: warning, reason: too_many_handshakes}
            exp_annotations: {summary: "Hellos are dropped, because too many handshakes are under way."}
  - interval: 1m
    input_series:
      - {series: 'coapost_sessions_ended_total{cause="evicted"}', values: 0+600x20}
    alert_rule_test:
      - {alertname: CoapostSessionsEvicted, eval_time: 0m, exp_alerts: []}
      - alertname: CoapostSessionsEvicted
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: warning, cause: evicted}
            exp_annotations: {summary: "Sessions are ended to make room. coapost status shows which tenant is full."}
  - interval: 1m
    input_series:
      - {series: 'coapost_certificate_expiry_timestamp_seconds', values: 86400x20}
    alert_rule_test:
      - {alertname: CoapostCertificateExpiring, eval_time: 0m, exp_alerts: []}
      - alertname: CoapostCertificateExpiring
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations: {summary: "The certificate of the broker expires within 14 days."}

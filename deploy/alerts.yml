# Prometheus alert rules. They expect the scrape job to be named coapost.
groups:
  - name: coapost
    rules:
      - alert: CoapostDown
        expr: up{job="coapost"} == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "The broker does not answer, or its UDP loop is stuck."
      - alert: CoapostDatabaseDown
        expr: coapost_database_up == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "The database is away, so publishes get 5.03 and no device can connect."
      - alert: CoapostNatsDown
        expr: coapost_nats_up == 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "The node has no NATS, so changes of other nodes reach it late, and no record is forwarded."
      - alert: CoapostNatsLosing
        expr: rate(coapost_cluster_changes_repaired_total[5m]) > 0.01 * rate(coapost_cluster_changes_received_total[5m]) and coapost_nats_up == 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Over 1% of changes do not arrive over NATS. Check its routes, its permissions and max_payload."
      - alert: CoapostOverloaded
        expr: sum without (code) (rate(coapost_responses_total{code="5.03"}[5m])) > 0.01 * rate(coapost_requests_total[5m])
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Over 1% of requests get 5.03."
      - alert: CoapostHandshakesFailing
        expr: rate(coapost_handshake_failures_total[5m]) > 0.1
          and ignoring (cause) (sum without (cause) (rate(coapost_handshake_failures_total[5m]))
            > 0.25 * sum without (kind) (rate(coapost_handshakes_total[5m])))
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Many handshakes fail. The cause label and the log say why."
      - alert: CoapostHandshakeFlood
        expr: rate(coapost_records_dropped_total{reason="too_many_handshakes"}[5m]) > 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Hellos are dropped, because too many handshakes are under way."
      - alert: CoapostSessionsEvicted
        expr: rate(coapost_sessions_ended_total{cause="evicted"}[5m]) > 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Sessions are ended to make room. coapost status shows which tenant is full."
      - alert: CoapostCertificateExpiring
        expr: coapost_certificate_expiry_timestamp_seconds - time() < 14 * 86400
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The certificate of the broker expires within 14 days."

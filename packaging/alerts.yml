# Example Prometheus alerts for wcad; monitoring.md describes the metrics.
# They expect scrape jobs whose names begin with "wcad".
groups:
  - name: wcad
    rules:
      - alert: WcadDown
        expr: up{job=~"wcad.*"} == 0
        for: 2m
        labels: {severity: page}
        annotations:
          summary: "{{ $labels.instance }} does not answer. Verifiers fail closed without status."

      - alert: WcadHSMAway
        expr: wcad_check_ok{check="keystore"} == 0
        for: 2m
        labels: {severity: page}
        annotations:
          summary: "The HSM does not answer, and cached OCSP answers are running out. Run wcad doctor."

      - alert: WcadHSMErrors
        expr: increase(wcad_http_failures_total{reason="keystore_unavailable"}[15m]) > 0
        labels: {severity: ticket}
        annotations:
          summary: "Requests have failed for want of the HSM."

      - alert: WcadOCSPFailing
        expr: rate(wcad_ocsp_failures_total[5m]) > 0.01 * rate(wcad_ocsp_requests_total[5m])
        for: 5m
        labels: {severity: page}
        annotations:
          summary: "Over 1% of OCSP requests get no answer. The daemon's log says why."

      - alert: WcadCRLStale
        expr: wcad_check_ok{check=~"CRL of .*"} == 0
        for: 5m
        labels: {severity: page}
        annotations:
          summary: "The {{ $labels.check }} has stalled or ended."

      - alert: WcadCheckFailing
        expr: wcad_check_ok{check!~"keystore|CRL of .*"} == 0
        for: 2m
        labels: {severity: page}
        annotations:
          summary: "The check of {{ $labels.check }} fails. /healthz says how to mend it."

      - alert: WcadExpiresSoon
        expr: wcad_check_warning == 1 and wcad_expiry_timestamp_seconds
        for: 15m
        labels: {severity: ticket}
        annotations:
          summary: "The {{ $labels.check }} nears its end. Convene the custodians."

      - alert: WcadExpiresInAWeek
        expr: wcad_expiry_timestamp_seconds - time() < 7 * 86400 and wcad_check_warning == 1
        for: 15m
        labels: {severity: page}
        annotations:
          summary: "The {{ $labels.check }} ends within a week, and warrants will then fail."

      - alert: WcadNeedsAttention
        expr: wcad_check_warning{check!="key custody"} == 1 unless wcad_expiry_timestamp_seconds
        for: 1h
        labels: {severity: ticket}
        annotations:
          summary: "The check of {{ $labels.check }} warns. /healthz says how to mend it."

      - alert: WcadAuditQueueFull
        expr: increase(wcad_http_failures_total{reason="queue_full"}[1h]) > 0
        labels: {severity: ticket}
        annotations:
          summary: "New sources are turned away. Work through wcad enrolment list."

  - name: wcad-layer
    rules:
      - alert: WcadAnchoringLags
        expr: wcad_layer_anchor_lag_seconds > 300
        for: 1m
        labels: {severity: page}
        annotations:
          summary: "The layer's log is over 5 minutes ahead of its anchor. At 15, WAL-3 refuses calls."

      - alert: WcadAnchoringFails
        expr: increase(wcad_layer_anchor_failures_total[1h]) > 3
        labels: {severity: ticket}
        annotations:
          summary: "The layer's anchoring keeps failing."

      - alert: WcadRevocationFeedDown
        expr: wcad_layer_feed_up == 0
        for: 10m
        labels: {severity: ticket}
        annotations:
          summary: "The layer learns of revocations only as its cache runs out."

      - alert: WcadLayerExpiresSoon
        expr: wcad_layer_expiry_timestamp_seconds - time() < 14 * 86400
        for: 15m
        labels: {severity: ticket}
        annotations:
          summary: "The layer's {{ $labels.what }} ends within two weeks."

      - alert: WcadForgedAnswers
        expr: increase(wcad_layer_calls_total{reason=~"bad_signature|bad_certificate_signature|untrusted_root"}[15m]) > 0
        labels: {severity: ticket}
        annotations:
          summary: "The layer has refused answers as {{ $labels.reason }}. See wcad log show --event rejected."

  - name: wcad-source
    rules:
      - alert: WcadSourceExpiresSoon
        expr: wcad_source_certificate_expiry_timestamp_seconds - time() < 30 * 86400
        for: 15m
        labels: {severity: ticket}
        annotations:
          summary: "The source's certificate ends within 30 days, and renewal needs an audit."

      - alert: WcadSourceSignsUnusuallyMuch
        expr: wcad_source_signing_volume_ratio >= 5
        labels: {severity: ticket}
        annotations:
          summary: "The source signs at five times its usual rate, or more."

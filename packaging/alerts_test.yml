# promtool test rules alerts_test.yml. Its clock starts at 0.
rule_files: [alerts.yml]
tests:
  - name: a healthy CA, layer and source raise nothing, though a Domain WCA's CRL always ends within a day
    interval: 1m
    input_series:
      - {series: 'up{job="wcad"}', values: 1x90}
      - {series: 'wcad_check_ok{check="keystore"}', values: 1x30 0 1x60}
      - {series: 'wcad_check_ok{check="CRL of health (key 01234567)"}', values: 1x90}
      - {series: 'wcad_check_warning{check="CRL of health (key 01234567)"}', values: 0x90}
      - {series: 'wcad_expiry_timestamp_seconds{check="CRL of health (key 01234567)"}', values: 86400x90}
      - {series: 'wcad_check_warning{check="key custody"}', values: 1x90}
      - {series: 'wcad_http_failures_total{reason="keystore_unavailable"}', values: 4x90}
      - {series: wcad_ocsp_requests_total, values: 0+1000x90}
      - {series: wcad_ocsp_failures_total, values: 0+1x90}
      - {series: wcad_layer_anchor_lag_seconds, values: 60x90}
      - {series: wcad_layer_anchor_failures_total, values: 0x50 1x40}
      - {series: wcad_layer_feed_up, values: 1x90}
      - {series: 'wcad_layer_calls_total{reason="unknown_source"}', values: 0+1x90}
      - {series: 'wcad_layer_expiry_timestamp_seconds{what="root"}', values: 9000000x90}
      - {series: wcad_source_certificate_expiry_timestamp_seconds, values: 9000000x90}
      - {series: wcad_source_signing_volume_ratio, values: 2x90}
    promql_expr_test:
      - {expr: 'count(count_over_time(ALERTS{alertstate="firing"}[90m]))', eval_time: 90m, exp_samples: []}

  - name: each fault raises its own alert
    interval: 1m
    input_series:
      - {series: 'up{job="wcad-layer"}', values: 0x90}
      - {series: 'wcad_check_ok{check="keystore"}', values: 0x90}
      - {series: 'wcad_check_ok{check="database"}', values: 0x90}
      - {series: 'wcad_check_ok{check="CRL of health (key 01234567)"}', values: 0x90}
      - {series: 'wcad_check_warning{check="log key"}', values: 1x90}
      - {series: 'wcad_check_warning{check="CRL of root"}', values: 1x90}
      - {series: 'wcad_expiry_timestamp_seconds{check="CRL of root"}', values: 500000x90}
      - {series: 'wcad_check_warning{check="root root"}', values: 1x90}
      - {series: 'wcad_expiry_timestamp_seconds{check="root root"}', values: 9000000x90}
      - {series: 'wcad_http_failures_total{reason="keystore_unavailable"}', values: 0x80 1x10}
      - {series: 'wcad_http_failures_total{reason="queue_full"}', values: 0x80 1x10}
      - {series: wcad_ocsp_requests_total, values: 0+1000x90}
      - {series: wcad_ocsp_failures_total, values: 0+20x90}
      - {series: wcad_layer_anchor_lag_seconds, values: 0+60x90}
      - {series: wcad_layer_anchor_failures_total, values: 0+1x90}
      - {series: wcad_layer_feed_up, values: 0x90}
      - {series: 'wcad_layer_calls_total{reason="bad_signature"}', values: 0+1x90}
      - {series: 'wcad_layer_expiry_timestamp_seconds{what="root"}', values: 1000000x90}
      - {series: wcad_source_certificate_expiry_timestamp_seconds, values: 2000000x90}
      - {series: wcad_source_signing_volume_ratio, values: 6x90}
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 90m
        exp_samples:
          - {labels: '{alertname="WcadDown"}', value: 1}
          - {labels: '{alertname="WcadHSMAway"}', value: 1}
          - {labels: '{alertname="WcadHSMErrors"}', value: 1}
          - {labels: '{alertname="WcadOCSPFailing"}', value: 1}
          - {labels: '{alertname="WcadCRLStale"}', value: 1}
          - {labels: '{alertname="WcadCheckFailing"}', value: 1}
          - {labels: '{alertname="WcadExpiresSoon"}', value: 2}
          - {labels: '{alertname="WcadExpiresInAWeek"}', value: 1}
          - {labels: '{alertname="WcadNeedsAttention"}', value: 1}
          - {labels: '{alertname="WcadAuditQueueFull"}', value: 1}
          - {labels: '{alertname="WcadAnchoringLags"}', value: 1}
          - {labels: '{alertname="WcadAnchoringFails"}', value: 1}
          - {labels: '{alertname="WcadRevocationFeedDown"}', value: 1}
          - {labels: '{alertname="WcadLayerExpiresSoon"}', value: 1}
          - {labels: '{alertname="WcadForgedAnswers"}', value: 1}
          - {labels: '{alertname="WcadSourceExpiresSoon"}', value: 1}
          - {labels: '{alertname="WcadSourceSignsUnusuallyMuch"}', value: 1}

# promtool test rules alerts.test.yml
# In each test the node is well for half an hour and then is not: no alert at 25 minutes, and one at 55.
rule_files: [alerts.yml]
evaluation_interval: 1m

tests:
  - interval: 1m
    input_series:
      - { series: 'up{job="gmlc"}', values: 1x29 0x30 }
    promql_expr_test:
      - { eval_time: 25m, expr: &GmlcNodeDown 'count(ALERTS{alertname="GmlcNodeDown", alertstate="firing"})', exp_samples: [] }
      - { eval_time: 55m, expr: *GmlcNodeDown, exp_samples: [{ labels: '{}', value: 1 }] }
  - interval: 1m
    input_series:
      - { series: 'gmlc_mate_up', values: 1x29 0x30 }
    promql_expr_test:
      - { eval_time: 25m, expr: &GmlcMateDown 'count(ALERTS{alertname="GmlcMateDown", alertstate="firing"})', exp_samples: [] }
      - { eval_time: 55m, expr: *GmlcMateDown, exp_samples: [{ labels: '{}', value: 1 }] }
  - interval: 1m
    input_series:
      - { series: 'gmlc_mate_settings_agree', values: 1x29 0x30 }
    promql_expr_test:
      - { eval_time: 25m, expr: &GmlcMateSettingsDiffer 'count(ALERTS{alertname="GmlcMateSettingsDiffer", alertstate="firing"})', exp_samples: [] }
      - { eval_time: 55m, expr: *GmlcMateSettingsDiffer, exp_samples: [{ labels: '{}', value: 1 }] }
  - interval: 1m
    input_series:
      - { series: 'gmlc_clock_difference_seconds{against="mate"}', values: 1.5x29 -90x30 }
    promql_expr_test:
      - { eval_time: 25m, expr: &GmlcClocksDiffer 'count(ALERTS{alertname="GmlcClocksDiffer", alertstate="firing"})', exp_samples: [] }
      - { eval_time: 55m, expr: *GmlcClocksDiffer, exp_samples: [{ labels: '{}', value: 1 }] }
  - interval: 1m
    input_series:
      - { series: 'gmlc_client_last_contact_seconds{class="emergency"}', values: 30x29 60+60x30 }
      - { series: 'gmlc_client_last_contact_seconds{class="commercial"}', values: 9999x60 }
    promql_expr_test:
      - { eval_time: 25m, expr: &GmlcAliSilent 'count(ALERTS{alertname="GmlcAliSilent", alertstate="firing"})', exp_samples: [] }
      - { eval_time: 55m, expr: *GmlcAliSilent, exp_samples: [{ labels: '{}', value: 1 }] }
  - interval: 1m
    input_series:
      - { series: 'gmlc_database_up', values: 1x29 0x30 }
    promql_expr_test:
      - { eval_time: 25m, expr: &GmlcDatabaseAway 'count(ALERTS{alertname="GmlcDatabaseAway", alertstate="firing"})', exp_samples: [] }
      - { eval_time: 55m, expr: *GmlcDatabaseAway, exp_samples: [{ labels: '{}', value: 1 }] }
  - interval: 1m
    input_series:
      - { series: 'gmlc_backend_up', values: 1x29 0x30 }
    promql_expr_test:
      - { eval_time: 25m, expr: &GmlcBackendDown 'count(ALERTS{alertname="GmlcBackendDown", alertstate="firing"})', exp_samples: [] }
      - { eval_time: 55m, expr: *GmlcBackendDown, exp_samples: [{ labels: '{}', value: 1 }] }
  - interval: 1m
    input_series:
      - { series: 'gmlc_backend_requests_total{result="fix"}', values: 0+10x60 }
      - { series: 'gmlc_backend_requests_total{result="timed_out"}', values: 0+1x60 }
      - { series: 'gmlc_backend_requests_total{result="network_congested"}', values: 0x29 10+10x30 }
    promql_expr_test:
      - { eval_time: 25m, expr: &GmlcBackendFailing 'count(ALERTS{alertname="GmlcBackendFailing", alertstate="firing"})', exp_samples: [] }
      - { eval_time: 55m, expr: *GmlcBackendFailing, exp_samples: [{ labels: '{}', value: 1 }] }
  - interval: 1m
    input_series:
      - { series: 'gmlc_backend_part_up{kind="node"}', values: 1x29 0x30 }
    promql_expr_test:
      - { eval_time: 25m, expr: &GmlcBackendPartFailing 'count(ALERTS{alertname="GmlcBackendPartFailing", alertstate="firing"})', exp_samples: [] }
      - { eval_time: 55m, expr: *GmlcBackendPartFailing, exp_samples: [{ labels: '{}', value: 1 }] }
  - interval: 1m
    input_series:
      - { series: 'gmlc_backend_part_up{kind="way"}', values: 1x29 0x30 }
    promql_expr_test:
      - { eval_time: 25m, expr: &GmlcBackendWayFailing 'count(ALERTS{alertname="GmlcBackendWayFailing", alertstate="firing"})', exp_samples: [] }
      - { eval_time: 55m, expr: *GmlcBackendWayFailing, exp_samples: [{ labels: '{}', value: 1 }] }
  - interval: 1m
    input_series:
      - { series: 'gmlc_requests_total{class="emergency", result="located"}', values: 0+10x60 }
      - { series: 'gmlc_requests_total{class="emergency", result="sector"}', values: 0+1x29 39+10x30 }
    promql_expr_test:
      - { eval_time: 25m, expr: &GmlcSectorFallbacksRising 'count(ALERTS{alertname="GmlcSectorFallbacksRising", alertstate="firing"})', exp_samples: [] }
      - { eval_time: 55m, expr: *GmlcSectorFallbacksRising, exp_samples: [{ labels: '{}', value: 1 }] }
  - interval: 1m
    input_series:
      - { series: 'gmlc_queue_wait_seconds_count{class="emergency"}', values: 0+10x60 }
      - { series: 'gmlc_queue_wait_seconds_bucket{class="emergency", le="0.1"}', values: 0+10x29 295+5x30 }
    promql_expr_test:
      - { eval_time: 25m, expr: &GmlcEmergenciesQueuing 'count(ALERTS{alertname="GmlcEmergenciesQueuing", alertstate="firing"})', exp_samples: [] }
      - { eval_time: 55m, expr: *GmlcEmergenciesQueuing, exp_samples: [{ labels: '{}', value: 1 }] }
  - interval: 1m
    input_series:
      - { series: 'gmlc_old_password_in_use', values: 1x60 }
      - { series: 'gmlc_password_overlap_seconds', values: 84600+60x60 }
    promql_expr_test:
      - { eval_time: 25m, expr: &GmlcOldPasswordInUse 'count(ALERTS{alertname="GmlcOldPasswordInUse", alertstate="firing"})', exp_samples: [] }
      - { eval_time: 55m, expr: *GmlcOldPasswordInUse, exp_samples: [{ labels: '{}', value: 1 }] }
  - interval: 1m
    input_series:
      - { series: 'gmlc_password_overlap_seconds', values: 1207800+60x60 }
    promql_expr_test:
      - { eval_time: 25m, expr: &GmlcPasswordOverlapLong 'count(ALERTS{alertname="GmlcPasswordOverlapLong", alertstate="firing"})', exp_samples: [] }
      - { eval_time: 55m, expr: *GmlcPasswordOverlapLong, exp_samples: [{ labels: '{}', value: 1 }] }
  - interval: 1m
    input_series:
      - { series: 'gmlc_queries_without_call_total', values: 0x29 1+1x30 }
      - { series: 'gmlc_call_events_total', values: 0+1x29 29x30 }
    promql_expr_test:
      - { eval_time: 25m, expr: &GmlcQueriesWithoutCall 'count(ALERTS{alertname="GmlcQueriesWithoutCall", alertstate="firing"})', exp_samples: [] }
      - { eval_time: 55m, expr: *GmlcQueriesWithoutCall, exp_samples: [{ labels: '{}', value: 1 }] }
  - interval: 1m
    input_series:
      - { series: 'gmlc_audit_dropped_total', values: 0x29 5+5x30 }
    promql_expr_test:
      - { eval_time: 25m, expr: &GmlcAuditDropping 'count(ALERTS{alertname="GmlcAuditDropping", alertstate="firing"})', exp_samples: [] }
      - { eval_time: 55m, expr: *GmlcAuditDropping, exp_samples: [{ labels: '{}', value: 1 }] }
  - interval: 1m
    input_series:
      - { series: 'gmlc_local_file_ok', values: 1x29 0x30 }
    promql_expr_test:
      - { eval_time: 25m, expr: &GmlcLocalFileFailing 'count(ALERTS{alertname="GmlcLocalFileFailing", alertstate="firing"})', exp_samples: [] }
      - { eval_time: 55m, expr: *GmlcLocalFileFailing, exp_samples: [{ labels: '{}', value: 1 }] }
  - interval: 1m
    input_series:
      - { series: 'gmlc_e2_link_up', values: 1x29 0x30 }
    promql_expr_test:
      - { eval_time: 25m, expr: &GmlcE2LinkDown 'count(ALERTS{alertname="GmlcE2LinkDown", alertstate="firing"})', exp_samples: [] }
      - { eval_time: 55m, expr: *GmlcE2LinkDown, exp_samples: [{ labels: '{}', value: 1 }] }
  - interval: 1m
    input_series:
      - { series: 'gmlc_esrk_keys_free', values: 3x29 0x30 }
    promql_expr_test:
      - { eval_time: 25m, expr: &GmlcEsrkPoolExhausted 'count(ALERTS{alertname="GmlcEsrkPoolExhausted", alertstate="firing"})', exp_samples: [] }
      - { eval_time: 55m, expr: *GmlcEsrkPoolExhausted, exp_samples: [{ labels: '{}', value: 1 }] }
  - interval: 1m
    input_series:
      - { series: 'gmlc_diameter_peer_up', values: 1x29 0x30 }
    promql_expr_test:
      - { eval_time: 25m, expr: &GmlcDiameterPeerDown 'count(ALERTS{alertname="GmlcDiameterPeerDown", alertstate="firing"})', exp_samples: [] }
      - { eval_time: 55m, expr: *GmlcDiameterPeerDown, exp_samples: [{ labels: '{}', value: 1 }] }
  - interval: 1m
    input_series:
      - { series: 'gmlc_report_receiver_up', values: 1x29 0x30 }
    promql_expr_test:
      - { eval_time: 25m, expr: &GmlcReportReceiverDown 'count(ALERTS{alertname="GmlcReportReceiverDown", alertstate="firing"})', exp_samples: [] }
      - { eval_time: 55m, expr: *GmlcReportReceiverDown, exp_samples: [{ labels: '{}', value: 1 }] }
  - interval: 1m
    input_series:
      - { series: 'gmlc_certificate_expiry_timestamp_seconds', values: 1816200x60 }
    promql_expr_test:
      - { eval_time: 25m, expr: &GmlcCertificateExpiring 'count(ALERTS{alertname="GmlcCertificateExpiring", alertstate="firing"})', exp_samples: [] }
      - { eval_time: 55m, expr: *GmlcCertificateExpiring, exp_samples: [{ labels: '{}', value: 1 }] }
  - interval: 1m
    input_series:
      - { series: 'gmlc_sector_checks_total{result="inside"}', values: 0+9x29 267+6x30 }
      - { series: 'gmlc_sector_checks_total{result="outside"}', values: 0+1x29 33+4x30 }
    promql_expr_test:
      - { eval_time: 25m, expr: &GmlcSectorCirclesMissing 'count(ALERTS{alertname="GmlcSectorCirclesMissing", alertstate="firing"})', exp_samples: [] }
      - { eval_time: 55m, expr: *GmlcSectorCirclesMissing, exp_samples: [{ labels: '{}', value: 1 }] }
  # These must fire within a minute of one event, and a stranger's flood must raise none.
  - interval: 1m
    input_series:
      - { series: 'gmlc_troubles_total{kind="ali_refused"}', values: 0x29 1x30 }
      - { series: 'gmlc_troubles_total{kind="stranger_refused"}', values: 0+999x60 }
    promql_expr_test:
      - { eval_time: 29m, expr: &GmlcAliRefused 'count(ALERTS{alertname="GmlcAliRefused", alertstate="firing"})', exp_samples: [] }
      - { eval_time: 30m, expr: *GmlcAliRefused, exp_samples: [{ labels: '{}', value: 1 }] }
  - interval: 1m
    input_series:
      - { series: 'gmlc_troubles_total{kind="no_position"}', values: 0x29 1x30 }
      - { series: 'gmlc_troubles_total{kind="stranger_refused"}', values: 0+999x60 }
    promql_expr_test:
      - { eval_time: 29m, expr: &GmlcNoPosition 'count(ALERTS{alertname="GmlcNoPosition", alertstate="firing"})', exp_samples: [] }
      - { eval_time: 30m, expr: *GmlcNoPosition, exp_samples: [{ labels: '{}', value: 1 }] }
  - interval: 1m
    input_series:
      - { series: 'gmlc_troubles_total{kind="login_refused"}', values: 0x29 1x30 }
      - { series: 'gmlc_troubles_total{kind="stranger_refused"}', values: 0+999x60 }
    promql_expr_test:
      - { eval_time: 29m, expr: &GmlcLoginRefused 'count(ALERTS{alertname="GmlcLoginRefused", alertstate="firing"})', exp_samples: [] }
      - { eval_time: 30m, expr: *GmlcLoginRefused, exp_samples: [{ labels: '{}', value: 1 }] }
  - interval: 1m
    input_series:
      - { series: 'gmlc_troubles_total{kind="unlisted_sector"}', values: 0x29 1x30 }
      - { series: 'gmlc_troubles_total{kind="stranger_refused"}', values: 0+999x60 }
    promql_expr_test:
      - { eval_time: 29m, expr: &GmlcSectorUnlisted 'count(ALERTS{alertname="GmlcSectorUnlisted", alertstate="firing"})', exp_samples: [] }
      - { eval_time: 30m, expr: *GmlcSectorUnlisted, exp_samples: [{ labels: '{}', value: 1 }] }
  - interval: 1m
    input_series:
      - { series: 'gmlc_troubles_total{kind="tls_refused"}', values: 0x29 1x30 }
      - { series: 'gmlc_troubles_total{kind="stranger_refused"}', values: 0+999x60 }
    promql_expr_test:
      - { eval_time: 29m, expr: &GmlcTlsRefused 'count(ALERTS{alertname="GmlcTlsRefused", alertstate="firing"})', exp_samples: [] }
      - { eval_time: 30m, expr: *GmlcTlsRefused, exp_samples: [{ labels: '{}', value: 1 }] }
  - interval: 1m
    input_series:
      - { series: 'gmlc_troubles_total{kind="bad_signature"}', values: 0x29 1x30 }
      - { series: 'gmlc_troubles_total{kind="stranger_refused"}', values: 0+999x60 }
    promql_expr_test:
      - { eval_time: 29m, expr: &GmlcHandsetSignatureBad 'count(ALERTS{alertname="GmlcHandsetSignatureBad", alertstate="firing"})', exp_samples: [] }
      - { eval_time: 30m, expr: *GmlcHandsetSignatureBad, exp_samples: [{ labels: '{}', value: 1 }] }
  - interval: 1m
    input_series:
      - { series: 'gmlc_troubles_total{kind="message_refused"}', values: 0x29 1x30 }
      - { series: 'gmlc_troubles_total{kind="stranger_refused"}', values: 0+999x60 }
    promql_expr_test:
      - { eval_time: 29m, expr: &GmlcInputLost 'count(ALERTS{alertname="GmlcInputLost", alertstate="firing"})', exp_samples: [] }
      - { eval_time: 30m, expr: *GmlcInputLost, exp_samples: [{ labels: '{}', value: 1 }] }
  - interval: 1m
    input_series:
      - { series: 'gmlc_troubles_total{kind="database_went_back"}', values: 0x29 1x30 }
      - { series: 'gmlc_troubles_total{kind="stranger_refused"}', values: 0+999x60 }
    promql_expr_test:
      - { eval_time: 29m, expr: &GmlcDatabaseWentBack 'count(ALERTS{alertname="GmlcDatabaseWentBack", alertstate="firing"})', exp_samples: [] }
      - { eval_time: 30m, expr: *GmlcDatabaseWentBack, exp_samples: [{ labels: '{}', value: 1 }] }
  - interval: 1m
    input_series:
      - { series: 'gmlc_troubles_total{kind="call_evicted"}', values: 0x29 1x30 }
    promql_expr_test:
      - { eval_time: 29m, expr: &GmlcLiveCallDropped 'count(ALERTS{alertname="GmlcLiveCallDropped", alertstate="firing"})', exp_samples: [] }
      - { eval_time: 30m, expr: *GmlcLiveCallDropped, exp_samples: [{ labels: '{}', value: 1 }] }
  - interval: 1m
    input_series:
      - { series: 'gmlc_troubles_total{kind="default_route"}', values: 0x29 1x30 }
      - { series: 'gmlc_troubles_total{kind="stranger_refused"}', values: 0+999x60 }
    promql_expr_test:
      - { eval_time: 29m, expr: &GmlcDefaultRoute 'count(ALERTS{alertname="GmlcDefaultRoute", alertstate="firing"})', exp_samples: [] }
      - { eval_time: 30m, expr: *GmlcDefaultRoute, exp_samples: [{ labels: '{}', value: 1 }] }
  - interval: 1m
    input_series:
      - { series: 'gmlc_sip_requests_total{method="OPTIONS"}', values: 0+6x20 120x40 }
      - { series: 'gmlc_sip_requests_total{method="INVITE"}', values: 0x60 }
    promql_expr_test:
      - { eval_time: 29m, expr: &GmlcImsSilent 'count(ALERTS{alertname="GmlcImsSilent", alertstate="firing"})', exp_samples: [] }
      - { eval_time: 36m, expr: *GmlcImsSilent, exp_samples: [{ labels: '{}', value: 1 }] }
  - interval: 1m
    input_series:
      - { series: 'gmlc_troubles_total{kind="release_unwatched"}', values: 0x29 1x30 }
      - { series: 'gmlc_troubles_total{kind="stranger_refused"}', values: 0+999x60 }
    promql_expr_test:
      - { eval_time: 29m, expr: &GmlcReleaseUnwatched 'count(ALERTS{alertname="GmlcReleaseUnwatched", alertstate="firing"})', exp_samples: [] }
      - { eval_time: 30m, expr: *GmlcReleaseUnwatched, exp_samples: [{ labels: '{}', value: 1 }] }
  - interval: 1m
    input_series:
      - { series: 'gmlc_troubles_total{kind="path_lost"}', values: 0x29 1x30 }
      - { series: 'gmlc_token_server_up', values: 1x29 0x30 }
    promql_expr_test:
      - { eval_time: 29m, expr: &GmlcSctpPathLost 'count(ALERTS{alertname="GmlcSctpPathLost", alertstate="firing"})', exp_samples: [] }
      - { eval_time: 30m, expr: *GmlcSctpPathLost, exp_samples: [{ labels: '{}', value: 1 }] }
      - { eval_time: 29m, expr: &GmlcTokenServerDown 'count(ALERTS{alertname="GmlcTokenServerDown", alertstate="firing"})', exp_samples: [] }
      - { eval_time: 32m, expr: *GmlcTokenServerDown, exp_samples: [{ labels: '{}', value: 1 }] }

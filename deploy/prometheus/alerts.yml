# Each alert has an entry under its name in docs/runbook.md.
groups:
  - name: gmlc
    rules:
      - alert: GmlcNodeDown
        expr: up{job="gmlc"} == 0
        for: 1m
        labels: { severity: critical }
        annotations: { summary: "{{ $labels.instance }} cannot be scraped" }
      - alert: GmlcMateDown
        expr: gmlc_mate_up == 0
        for: 1m
        labels: { severity: critical }
        annotations: { summary: "{{ $labels.instance }} cannot ask its mate" }
      - alert: GmlcMateSettingsDiffer
        expr: gmlc_mate_settings_agree == 0
        for: 15m
        labels: { severity: warning }
        annotations: { summary: "{{ $labels.instance }} and its mate have different settings" }
      - alert: GmlcClocksDiffer
        expr: abs(gmlc_clock_difference_seconds) > 2
        for: 1m
        labels: { severity: warning }
        annotations: { summary: "The clocks of {{ $labels.instance }} and its {{ $labels.against }} differ" }
      - alert: GmlcAliSilent
        expr: gmlc_client_last_contact_seconds{class="emergency"} > 600
        labels: { severity: critical }
        annotations: { summary: "{{ $labels.instance }} has not heard from {{ $labels.client }} for ten minutes" }
      - alert: GmlcAliRefused
        expr: increase(gmlc_troubles_total{kind="ali_refused"}[5m]) > 0
        labels: { severity: critical }
        annotations: { summary: "{{ $labels.instance }} is refusing an ALI" }
      - alert: GmlcNoPosition
        expr: increase(gmlc_troubles_total{kind="no_position"}[5m]) > 0
        labels: { severity: critical }
        annotations: { summary: "Callers are getting no position at {{ $labels.instance }}" }
      - alert: GmlcLoginRefused
        expr: increase(gmlc_troubles_total{kind="login_refused"}[5m]) > 0
        labels: { severity: warning }
        annotations: { summary: "{{ $labels.instance }} refused what may be an ALI" }
      - alert: GmlcSectorUnlisted
        expr: increase(gmlc_troubles_total{kind="unlisted_sector"}[5m]) > 0
        labels: { severity: warning }
        annotations: { summary: "A caller is in a sector that the cell table lacks" }
      - alert: GmlcLiveCallDropped
        expr: increase(gmlc_troubles_total{kind="call_evicted"}[5m]) > 0
        labels: { severity: critical }
        annotations: { summary: "{{ $labels.instance }} dropped a call that may still be up, to make room" }
      - alert: GmlcDefaultRoute
        expr: increase(gmlc_troubles_total{kind="default_route"}[5m]) > 0
        labels: { severity: warning }
        annotations: { summary: "{{ $labels.instance }} sent a call to the default PSAP" }
      - alert: GmlcImsSilent
        expr: sum without (method) (increase(gmlc_sip_requests_total[10m])) == 0
        for: 5m
        labels: { severity: critical }
        annotations: { summary: "{{ $labels.instance }} has had no request from the IMS core for a quarter of an hour" }
      - alert: GmlcReleaseUnwatched
        expr: increase(gmlc_troubles_total{kind="release_unwatched"}[5m]) > 0
        labels: { severity: warning }
        annotations: { summary: "{{ $labels.instance }} cannot learn from the IMS core when calls end" }
      - alert: GmlcTlsRefused
        expr: increase(gmlc_troubles_total{kind="tls_refused"}[5m]) > 0
        labels: { severity: warning }
        annotations: { summary: "TLS handshakes are failing at {{ $labels.instance }}" }
      - alert: GmlcHandsetSignatureBad
        expr: increase(gmlc_troubles_total{kind="bad_signature"}[5m]) > 0
        labels: { severity: warning }
        annotations: { summary: "Handset reports are failing their HMAC at {{ $labels.instance }}" }
      - alert: GmlcInputLost
        expr: increase(gmlc_troubles_total{kind=~"message_refused|field_ignored|redirect_lost|handset_report_unusable|connection_limit|push_lost|audit_refused|row_unreadable"}[5m]) > 0
        labels: { severity: warning }
        annotations: { summary: "{{ $labels.instance }} refused or dropped something: {{ $labels.kind }}" }
      - alert: GmlcDatabaseWentBack
        expr: increase(gmlc_troubles_total{kind="database_went_back"}[5m]) > 0
        labels: { severity: warning }
        annotations: { summary: "The database lost data, and {{ $labels.instance }} wrote it back" }
      - alert: GmlcDatabaseAway
        expr: gmlc_database_up == 0
        for: 2m
        labels: { severity: warning }
        annotations: { summary: "{{ $labels.instance }} cannot use the database" }
      - alert: GmlcBackendDown
        expr: gmlc_backend_up == 0
        for: 1m
        labels: { severity: critical }
        annotations: { summary: "{{ $labels.instance }} cannot reach backend {{ $labels.backend }}" }
      - alert: GmlcBackendFailing
        expr: >-
          sum without (result) (increase(gmlc_backend_requests_total{result=~"system_failure|timed_out|network_congested"}[10m]))
            > 3 + 0.2 * sum without (result) (increase(gmlc_backend_requests_total[10m]))
        labels: { severity: critical }
        annotations: { summary: "Backend {{ $labels.backend }} is failing requests from {{ $labels.instance }}" }
      - alert: GmlcBackendPartFailing
        expr: gmlc_backend_part_up{kind=~"node|directory"} == 0 unless on (instance, backend) gmlc_backend_up == 0
        for: 1m
        labels: { severity: critical }
        annotations: { summary: "{{ $labels.part }} of backend {{ $labels.backend }} is failing callers of {{ $labels.instance }}" }
      - alert: GmlcBackendWayFailing
        expr: gmlc_backend_part_up{kind=~"way|nrf"} == 0
        for: 1m
        labels: { severity: warning }
        annotations: { summary: "{{ $labels.instance }} is doing without {{ $labels.part }}" }
      - alert: GmlcSectorFallbacksRising
        expr: >-
          sum by (job) (increase(gmlc_requests_total{class="emergency", result=~"sector|failed"}[15m]))
            > 5 + 0.3 * sum by (job) (increase(gmlc_requests_total{class="emergency", result=~"located|sector|failed"}[15m]))
        labels: { severity: critical }
        annotations: { summary: "Many emergency callers are getting no measured fix" }
      - alert: GmlcSectorCirclesMissing
        expr: >-
          sum by (job) (increase(gmlc_sector_checks_total{result="outside"}[1d]))
            > 10 + 0.15 * sum by (job) (increase(gmlc_sector_checks_total[1d]))
        labels: { severity: warning }
        annotations: { summary: "The sectors' circles hold fewer than nine callers in ten" }
      - alert: GmlcEmergenciesQueuing
        expr: >-
          increase(gmlc_queue_wait_seconds_count{class="emergency"}[5m])
            - ignoring (le) increase(gmlc_queue_wait_seconds_bucket{class="emergency", le="0.1"}[5m]) > 0.5
        labels: { severity: critical }
        annotations: { summary: "Emergencies are waiting for a slot at {{ $labels.instance }}" }
      - alert: GmlcOldPasswordInUse
        expr: gmlc_old_password_in_use == 1 and gmlc_password_overlap_seconds > 86400
        labels: { severity: warning }
        annotations: { summary: "{{ $labels.client }} still uses its old password a day after the rotation" }
      - alert: GmlcPasswordOverlapLong
        expr: gmlc_password_overlap_seconds > 14 * 86400
        labels: { severity: warning }
        annotations: { summary: "{{ $labels.client }} has had two passwords for 14 days" }
      - alert: GmlcQueriesWithoutCall
        expr: >-
          sum by (job) (increase(gmlc_queries_without_call_total[15m])) > 3
            and on (job) sum by (job) (increase(gmlc_call_events_total[7d])) > 0
        labels: { severity: warning }
        annotations: { summary: "Emergency queries are arriving for callers with no call" }
      - alert: GmlcAuditDropping
        expr: increase(gmlc_audit_dropped_total[10m]) > 0
        labels: { severity: critical }
        annotations: { summary: "{{ $labels.instance }} is losing audit records" }
      - alert: GmlcLocalFileFailing
        expr: gmlc_local_file_ok == 0
        for: 2m
        labels: { severity: warning }
        annotations: { summary: "{{ $labels.instance }} cannot write its {{ $labels.file }}" }
      - alert: GmlcE2LinkDown
        expr: gmlc_e2_link_up == 0
        for: 2m
        labels: { severity: critical }
        annotations: { summary: "E2 link {{ $labels.link }} is down at {{ $labels.instance }}" }
      - alert: GmlcEsrkPoolExhausted
        expr: gmlc_esrk_keys_free == 0 or increase(gmlc_esrk_exhausted_total[10m]) > 0
        labels: { severity: critical }
        annotations: { summary: "{{ $labels.instance }} has run out of ESRKs for {{ $labels.psap }}" }
      - alert: GmlcDiameterPeerDown
        expr: gmlc_diameter_peer_up == 0
        for: 2m
        labels: { severity: warning }
        annotations: { summary: "Diameter peer {{ $labels.peer }} is down at {{ $labels.instance }}" }
      - alert: GmlcSctpPathLost
        expr: increase(gmlc_troubles_total{kind="path_lost"}[5m]) > 0
        labels: { severity: warning }
        annotations: { summary: "{{ $labels.instance }} has lost one path to a Diameter peer" }
      - alert: GmlcTokenServerDown
        expr: gmlc_token_server_up == 0
        for: 1m
        labels: { severity: warning }
        annotations: { summary: "{{ $labels.instance }} cannot renew its token at {{ $labels.server }}" }
      - alert: GmlcReportReceiverDown
        expr: gmlc_report_receiver_up == 0
        for: 5m
        labels: { severity: warning }
        annotations: { summary: "Report receiver {{ $labels.receiver }} is failing" }
      - alert: GmlcCertificateExpiring
        expr: gmlc_certificate_expiry_timestamp_seconds - time() < 21 * 86400 or gmlc_certificate_reload_ok == 0
        for: 10m
        labels: { severity: warning }
        annotations: { summary: "The certificate for {{ $labels.use }} at {{ $labels.instance }} needs replacing" }

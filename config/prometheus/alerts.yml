# Alert rules for smated. Test them with: promtool test rules alerts_test.yml
# A tunnel that is down raises one alert, and not another for each of its paths and classes.
# A hub of many sites has a tunnel for each, told apart by the label "site". If its target has a label
# of that name too, and the job lacks "honor_labels: true", Prometheus renames the hub's to "exported_site".

groups:
  - name: smated
    rules:
      - alert: SmatedDaemonDown
        # Any target of the job "smated", and any other that has served smated's metrics in the last day.
        expr: up{job="smated"} == 0 or up == 0 and on (job, instance) last_over_time(smated_build_info[1d])
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: "smated on {{ $labels.instance }} does not answer scrapes"
          description: "Look at 'systemctl status smated@*' there."

      - alert: SmatedTunnelDown
        expr: smated_tunnel_up == 0
        for: 30s
        labels:
          severity: critical
        annotations:
          summary: "The tunnel of {{ $labels.instance }}{{ with or $labels.exported_site $labels.site }} (site {{ . }}){{ end }} is down"
          description: "No path works in both directions. Run 'smated doctor' at the site."

      - alert: SmatedProtectionBelowTarget
        expr: |
          smated_class_protection_in_force < smated_class_protection_wanted
          and on (job, instance, site, exported_site) smated_tunnel_up == 1
        for: 2m
        labels:
          severity: warning
        annotations:
          summary: "Class {{ $labels.class }} on {{ $labels.instance }}{{ with or $labels.exported_site $labels.site }} (site {{ . }}){{ end }} has less protection than it wants"
          description: "Too few paths are up, or parity is giving way to data. 'smated status' says which."

      - alert: SmatedPathDown
        expr: |
          smated_path_up == 0 and on (job, instance, site, exported_site) smated_tunnel_up == 1
          unless smated_path_allowance_used_bytes >= smated_path_allowance_bytes
        for: 2m
        labels:
          severity: warning
        annotations:
          summary: "Path {{ $labels.path }} of {{ $labels.instance }}{{ with or $labels.exported_site $labels.site }} (site {{ . }}){{ end }} is down"
          description: "The other paths carry the traffic. Run 'smated doctor' at the site."

      - alert: SmatedPathUnfit
        expr: smated_path_verdict{verdict=~"collapsed|narrow|lossy|late"} == 1
        for: 2m
        labels:
          severity: warning
        annotations:
          summary: "Path {{ $labels.path }} of {{ $labels.instance }}{{ with or $labels.exported_site $labels.site }} (site {{ . }}){{ end }} is {{ $labels.verdict }}"
          description: "It answers, but does not count for protection. 'smated status' gives the figures."

      - alert: SmatedPathFlapping
        expr: increase(smated_path_failures_total[15m]) > 5
        labels:
          severity: warning
        annotations:
          summary: "Path {{ $labels.path }} of {{ $labels.instance }}{{ with or $labels.exported_site $labels.site }} (site {{ . }}){{ end }} keeps failing"
          description: "It went down more than 5 times in 15 minutes. Check the link and its modem."

      - alert: SmatedAllowanceLow
        expr: smated_path_allowance_used_bytes / smated_path_allowance_bytes >= 0.8 < 1
        labels:
          severity: warning
        annotations:
          summary: "Path {{ $labels.path }} of {{ $labels.instance }} has used {{ $value | humanizePercentage }} of its allowance"
          description: "'smated status' says when it runs out, and when it renews."

      - alert: SmatedAllowanceRunningOut
        expr: smated_path_allowance_runs_out_timestamp_seconds
        for: 6h
        labels:
          severity: warning
        annotations:
          summary: 'At this pace, path {{ $labels.path }} of {{ $labels.instance }} runs out of data on {{ $value | humanizeTimestamp | printf "%.10s" }}'
          description: "That is before it renews. Set metered = true on the path, or keep bulk classes off it."

      - alert: SmatedAllowanceSpent
        expr: smated_path_allowance_renews_timestamp_seconds and smated_path_allowance_used_bytes >= smated_path_allowance_bytes
        labels:
          severity: warning
        annotations:
          summary: 'Path {{ $labels.path }} of {{ $labels.instance }} has spent its allowance until {{ $value | humanizeTimestamp | printf "%.10s" }}'
          description: "It is a last resort, or off. To use it again, raise its allowance and reload."

      - alert: SmatedTampering
        # A stray bit error gets past UDP's checksum now and then; a run of them does not.
        expr: increase(smated_authentication_failures_total[5m]) > 10
        labels:
          severity: warning
        annotations:
          summary: "Shards on path {{ $labels.path }} of {{ $labels.instance }}{{ with or $labels.exported_site $labels.site }} (site {{ . }}){{ end }} fail authentication"
          description: "Something on the path corrupts or forges them. None of them was delivered."

      - alert: SmatedUnrepairedLoss
        # A class with protect = 0 has asked for no repair.
        expr: |
          increase(smated_packets_lost_total[5m])
            > 0.001 * increase(smated_packets_received_total[5m])
          and on (job, instance, site, exported_site, class) smated_class_protection_wanted > 0
        labels:
          severity: warning
        annotations:
          summary: "Class {{ $labels.class }} on {{ $labels.instance }}{{ with or $labels.exported_site $labels.site }} (site {{ . }}){{ end }} loses packets beyond repair"
          description: "Over 0.1% were lost in 5 minutes. Raise protect at the other end, or add a path."

      - alert: SmatedWrongSource
        expr: increase(smated_drops_total{reason="wrong_source"}[5m]) > 10
        labels:
          severity: warning
        annotations:
          summary: "Site {{ or $labels.exported_site $labels.site }} of {{ $labels.instance }} sends from outside its networks"
          description: "The hub drops those packets. If the networks are the site's own, add them to its routes."

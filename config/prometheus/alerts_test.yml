# Run with: promtool test rules alerts_test.yml
# Each alert is shown to fire, and to stay quiet in the nearest case that is no fault.

rule_files: [alerts.yml]
evaluation_interval: 30s

tests:
  - name: a daemon that stops, beside a target that is not smated
    interval: 1m
    input_series:
      - { series: 'up{instance="site"}', values: 1 1 0x20 }
      - { series: 'smated_build_info{instance="site"}', values: 1 1 stale }
      - { series: 'up{instance="printer"}', values: 1 1 0x20 }
    alert_rule_test:
      - { eval_time: 2m, alertname: SmatedDaemonDown, exp_alerts: [] }
      - eval_time: 20m
        alertname: SmatedDaemonDown
        exp_alerts:
          - exp_labels: { severity: critical, instance: site }
            exp_annotations:
              summary: "smated on site does not answer scrapes"
              description: "Look at 'systemctl status smated@*' there."

  - name: a tunnel that is down raises one alert
    interval: 1m
    input_series:
      - { series: 'smated_tunnel_up{instance="site"}', values: 1 1 0x9 }
      - { series: 'smated_path_up{instance="site",path="dsl"}', values: 1 1 0x9 }
      - { series: 'smated_class_protection_wanted{instance="site",class="default"}', values: 1x11 }
      - { series: 'smated_class_protection_in_force{instance="site",class="default"}', values: 1 1 0x9 }
    alert_rule_test:
      - { eval_time: 1m, alertname: SmatedTunnelDown, exp_alerts: [] }
      - eval_time: 3m
        alertname: SmatedTunnelDown
        exp_alerts:
          - exp_labels: { severity: critical, instance: site }
            exp_annotations:
              summary: "The tunnel of site is down"
              description: "No path works in both directions. Run 'smated doctor' at the site."
      - { eval_time: 9m, alertname: SmatedPathDown, exp_alerts: [] }
      - { eval_time: 9m, alertname: SmatedProtectionBelowTarget, exp_alerts: [] }

  - name: a path that stays down leaves one class short
    interval: 1m
    input_series:
      - { series: 'smated_tunnel_up{instance="site"}', values: 1x9 }
      - { series: 'smated_path_up{instance="site",path="dsl"}', values: 1 0x8 }
      - { series: 'smated_path_up{instance="site",path="lte"}', values: 1x9 }
      - { series: 'smated_class_protection_wanted{instance="site",class="voice"}', values: 2x9 }
      - { series: 'smated_class_protection_in_force{instance="site",class="voice"}', values: 2 1x8 }
      - { series: 'smated_class_protection_wanted{instance="site",class="default"}', values: 1x9 }
      - { series: 'smated_class_protection_in_force{instance="site",class="default"}', values: 1x9 }
    alert_rule_test:
      - { eval_time: 2m, alertname: SmatedPathDown, exp_alerts: [] }
      - { eval_time: 2m, alertname: SmatedProtectionBelowTarget, exp_alerts: [] }
      - eval_time: 4m
        alertname: SmatedPathDown
        exp_alerts:
          - exp_labels: { severity: warning, instance: site, path: dsl }
            exp_annotations:
              summary: "Path dsl of site is down"
              description: "The other paths carry the traffic. Run 'smated doctor' at the site."
      - eval_time: 4m
        alertname: SmatedProtectionBelowTarget
        exp_alerts:
          - exp_labels: { severity: warning, instance: site, class: voice }
            exp_annotations:
              summary: "Class voice on site has less protection than it wants"
              description: "Too few paths are up, or parity is giving way to data. 'smated status' says which."

  - name: one failure is not flapping
    interval: 1m
    input_series:
      - { series: 'smated_path_failures_total{instance="site",path="dsl"}', values: 0x5 1x14 }
      - { series: 'smated_path_failures_total{instance="site",path="lte"}', values: 0+1x20 }
    alert_rule_test:
      - { eval_time: 3m, alertname: SmatedPathFlapping, exp_alerts: [] }
      - eval_time: 15m
        alertname: SmatedPathFlapping
        exp_alerts:
          - exp_labels: { severity: warning, instance: site, path: lte }
            exp_annotations:
              summary: "Path lte of site keeps failing"
              description: "It went down more than 5 times in 15 minutes. Check the link and its modem."

  - name: one bad shard is not tampering
    interval: 1m
    input_series:
      - { series: 'smated_authentication_failures_total{instance="site",path="dsl"}', values: 0 0 1x20 }
      - { series: 'smated_authentication_failures_total{instance="site",path="lte"}', values: 0 0 50 100x20 }
    alert_rule_test:
      - eval_time: 4m
        alertname: SmatedTampering
        exp_alerts:
          - exp_labels: { severity: warning, instance: site, path: lte }
            exp_annotations:
              summary: "Shards on path lte of site fail authentication"
              description: "Something on the path corrupts or forges them. None of them was delivered."
      - { eval_time: 10m, alertname: SmatedTampering, exp_alerts: [] }

  - name: loss counts above 0.1%, and only where protection is wanted
    interval: 1m
    input_series:
      - { series: 'smated_class_protection_wanted{instance="site",class="voice"}', values: 2x9 }
      - { series: 'smated_packets_received_total{instance="site",class="voice"}', values: 0+3000x9 }
      - { series: 'smated_packets_lost_total{instance="site",class="voice"}', values: 0+20x9 }
      - { series: 'smated_class_protection_wanted{instance="site",class="default"}', values: 1x9 }
      - { series: 'smated_packets_received_total{instance="site",class="default"}', values: 0+3000x9 }
      - { series: 'smated_packets_lost_total{instance="site",class="default"}', values: 0+1x9 }
      - { series: 'smated_class_protection_wanted{instance="site",class="bulk"}', values: 0x9 }
      - { series: 'smated_packets_received_total{instance="site",class="bulk"}', values: 0+3000x9 }
      - { series: 'smated_packets_lost_total{instance="site",class="bulk"}', values: 0+500x9 }
    alert_rule_test:
      - eval_time: 6m
        alertname: SmatedUnrepairedLoss
        exp_alerts:
          - exp_labels: { severity: warning, instance: site, class: voice }
            exp_annotations:
              summary: "Class voice on site loses packets beyond repair"
              description: "Over 0.1% were lost in 5 minutes. Raise protect at the other end, or add a path."

  - name: a path that has collapsed, beside one that has only slowed
    interval: 1m
    input_series:
      - { series: 'smated_path_verdict{instance="site",path="lte",verdict="collapsed"}', values: 0 1x8 }
      - { series: 'smated_path_verdict{instance="site",path="dsl",verdict="slowed"}', values: 1x9 }
    alert_rule_test:
      - { eval_time: 2m, alertname: SmatedPathUnfit, exp_alerts: [] }
      - eval_time: 4m
        alertname: SmatedPathUnfit
        exp_alerts:
          - exp_labels: { severity: warning, instance: site, path: lte, verdict: collapsed }
            exp_annotations:
              summary: "Path lte of site is collapsed"
              description: "It answers, but does not count for protection. 'smated status' gives the figures."

  - name: the sites of one hub are judged apart
    interval: 1m
    input_series:
      - { series: 'smated_tunnel_up{instance="hub",site="shop"}', values: 0x11 }
      - { series: 'smated_path_up{instance="hub",site="shop",path="dsl"}', values: 0x11 }
      - { series: 'smated_drops_total{instance="hub",site="shop",reason="wrong_source"}', values: 0+1x11 }
      - { series: 'smated_tunnel_up{instance="hub",site="depot"}', values: 1x11 }
      - { series: 'smated_drops_total{instance="hub",site="depot",reason="wrong_source"}', values: 0+9x11 }
    alert_rule_test:
      - { eval_time: 9m, alertname: SmatedPathDown, exp_alerts: [] }
      - eval_time: 9m
        alertname: SmatedTunnelDown
        exp_alerts:
          - exp_labels: { severity: critical, instance: hub, site: shop }
            exp_annotations:
              summary: "The tunnel of hub (site shop) is down"
              description: "No path works in both directions. Run 'smated doctor' at the site."
      - eval_time: 9m
        alertname: SmatedWrongSource
        exp_alerts:
          - exp_labels: { severity: warning, instance: hub, site: depot, reason: wrong_source }
            exp_annotations:
              summary: "Site depot of hub sends from outside its networks"
              description: "The hub drops those packets. If the networks are the site's own, add them to its routes."

  - name: a hub whose target is labelled with a site of its own
    interval: 1m
    input_series:
      - { series: 'smated_tunnel_up{instance="hub",site="paris",exported_site="shop"}', values: 0x11 }
      - { series: 'smated_path_up{instance="hub",site="paris",exported_site="shop",path="dsl"}', values: 0x11 }
      - { series: 'smated_tunnel_up{instance="hub",site="paris",exported_site="depot"}', values: 1x11 }
    alert_rule_test:
      - { eval_time: 9m, alertname: SmatedPathDown, exp_alerts: [] }
      - eval_time: 9m
        alertname: SmatedTunnelDown
        exp_alerts:
          - exp_labels: { severity: critical, instance: hub, site: paris, exported_site: shop }
            exp_annotations:
              summary: "The tunnel of hub (site shop) is down"
              description: "No path works in both directions. Run 'smated doctor' at the site."

  - name: a daemon of the usual job that has never answered
    interval: 1m
    input_series:
      - { series: 'up{job="smated",instance="van"}', values: 0x5 }
    alert_rule_test:
      - eval_time: 3m
        alertname: SmatedDaemonDown
        exp_alerts:
          - exp_labels: { severity: critical, job: smated, instance: van }
            exp_annotations:
              summary: "smated on van does not answer scrapes"
              description: "Look at 'systemctl status smated@*' there."

  - name: a SIM runs low and is switched off, beside one that lasts
    interval: 1h
    input_series:
      - { series: 'smated_tunnel_up{instance="van"}', values: 1x12 }
      - { series: 'smated_path_up{instance="van",path="lte"}', values: 1x9 0x2 }
      - { series: 'smated_path_allowance_bytes{instance="van",path="lte"}', values: 100x12 }
      - { series: 'smated_path_allowance_used_bytes{instance="van",path="lte"}', values: 0+10x12 }
      - { series: 'smated_path_allowance_renews_timestamp_seconds{instance="van",path="lte"}', values: 1780315200x12 }
      - { series: 'smated_path_allowance_bytes{instance="van",path="sat"}', values: 100x12 }
      - { series: 'smated_path_allowance_used_bytes{instance="van",path="sat"}', values: 79x12 }
    alert_rule_test:
      - { eval_time: 7h, alertname: SmatedAllowanceLow, exp_alerts: [] }
      - eval_time: 8h
        alertname: SmatedAllowanceLow
        exp_alerts:
          - exp_labels: { severity: warning, instance: van, path: lte }
            exp_annotations:
              summary: "Path lte of van has used 80% of its allowance"
              description: "'smated status' says when it runs out, and when it renews."
      - { eval_time: 9h, alertname: SmatedAllowanceSpent, exp_alerts: [] }
      - eval_time: 10h4m
        alertname: SmatedAllowanceSpent
        exp_alerts:
          - exp_labels: { severity: warning, instance: van, path: lte }
            exp_annotations:
              summary: "Path lte of van has spent its allowance until 2026-06-01"
              description: "It is a last resort, or off. To use it again, raise its allowance and reload."
      - { eval_time: 10h4m, alertname: SmatedAllowanceLow, exp_alerts: [] }
      - { eval_time: 10h4m, alertname: SmatedPathDown, exp_alerts: [] }

  - name: a pace that would spend a SIM too soon
    interval: 1m
    input_series:
      - { series: 'smated_path_allowance_runs_out_timestamp_seconds{instance="van",path="lte"}', values: 1779624000x400 }
    alert_rule_test:
      - { eval_time: 5h, alertname: SmatedAllowanceRunningOut, exp_alerts: [] }
      - eval_time: 6h1m
        alertname: SmatedAllowanceRunningOut
        exp_alerts:
          - exp_labels: { severity: warning, instance: van, path: lte }
            exp_annotations:
              summary: "At this pace, path lte of van runs out of data on 2026-05-24"
              description: "That is before it renews. Set metered = true on the path, or keep bulk classes off it."

# promtool test rules deploy/alerts.test.yml
rule_files: [alerts.yml]

tests:
  - name: a sound server is quiet, also after a restart and long after an event
    interval: 1m
    input_series:
      - {series: 'SeaweedFS_volumeServer_damage_total{event="found"}', values: 3x70 0x10}
      - {series: 'SeaweedFS_volumeServer_damage_total{event="beyond_repair"}', values: 0x80}
      - {series: 'SeaweedFS_volumeServer_scrub_volume_failures{mode="FULL"}', values: 0x80}
      - {series: SeaweedFS_volumeServer_unloadable_volumes, values: 0x80}
      - {series: 'SeaweedFS_volumeServer_disk_error_status{name="/a",type="error"}', values: 0x80}
      - {series: 'SeaweedFS_volumeServer_io_quarantine{kind="volume"}', values: 0x80}
      - {series: SeaweedFS_volumeServer_storage_io_error_total, values: 5x70 0x10}
      - {series: SeaweedFS_volumeServer_halted_volumes, values: 0x80}
      - {series: 'SeaweedFS_volumeServer_resource{name="/a",type="avail"}', values: 5x80}
      - {series: 'SeaweedFS_volumeServer_resource{name="/a",type="all"}', values: 9x80}
    promql_expr_test:
      - {expr: ALERTS, eval_time: 65m, exp_samples: []}
      - {expr: ALERTS, eval_time: 80m, exp_samples: []}

  - name: the first damage fires, and so does later damage
    interval: 1m
    input_series:
      - {series: 'SeaweedFS_volumeServer_damage_total{event="found"}', values: _x10 1x100 2x10}
      - {series: 'SeaweedFS_volumeServer_damage_total{event="beyond_repair"}', values: _x10 1x100 2x10}
      - {series: 'SeaweedFS_volumeServer_scrub_volume_failures{mode="FULL"}', values: _x10 1x100 2x10}
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 12m
        exp_samples: &damage
          - {labels: '{alertname="SeaweedDamageBeyondRepair"}', value: 1}
          - {labels: '{alertname="SeaweedDamageFound"}', value: 1}
          - {labels: '{alertname="SeaweedScrubFoundFlaws"}', value: 1}
      - {expr: ALERTS, eval_time: 100m, exp_samples: []}
      - {expr: 'count by (alertname) (ALERTS{alertstate="firing"})', eval_time: 115m, exp_samples: *damage}

  - name: a failed folder is not taken for a full one
    interval: 1m
    input_series:
      - {series: 'SeaweedFS_volumeServer_disk_error_status{instance="v",name="/a",type="error"}', values: 1x20}
      - {series: 'SeaweedFS_volumeServer_resource{instance="v",name="/a",type="avail"}', values: 0x20}
      - {series: 'SeaweedFS_volumeServer_resource{instance="v",name="/a",type="all"}', values: 0x20}
      - {series: 'SeaweedFS_volumeServer_resource{instance="v",name="/b",type="avail"}', values: 0x20}
      - {series: 'SeaweedFS_volumeServer_resource{instance="v",name="/b",type="all"}', values: 9x20}
    alert_rule_test:
      - alertname: SeaweedFolderOutOfService
        eval_time: 20m
        exp_alerts:
          - exp_labels: {instance: v, name: /a, type: error, severity: critical}
            exp_annotations: {summary: /a on v is out of service}
      - alertname: SeaweedFolderFull
        eval_time: 20m
        exp_alerts:
          - exp_labels: {instance: v, name: /b, type: avail, severity: warning}
            exp_annotations: {summary: '/b on v is below -minFreeSpace, and takes no uploads'}

  - name: a failing disk fires
    interval: 1m
    input_series:
      - {series: SeaweedFS_volumeServer_storage_io_error_total, values: 0x5 1x5}
      - {series: 'SeaweedFS_volumeServer_io_quarantine{kind="volume"}', values: 1x10}
      - {series: SeaweedFS_volumeServer_halted_volumes, values: 1x10}
      - {series: SeaweedFS_volumeServer_unloadable_volumes, values: 1x10}
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 10m
        exp_samples:
          - {labels: '{alertname="SeaweedDataOutOfService"}', value: 1}
          - {labels: '{alertname="SeaweedDiskErrors"}', value: 1}
          - {labels: '{alertname="SeaweedVolumesHalted"}', value: 1}
          - {labels: '{alertname="SeaweedVolumesNotLoaded"}', value: 1}

  - name: a volume that stays suspect fires, and one that is verified in time does not
    interval: 1m
    input_series:
      - series: 'SeaweedFS_volumeServer_suspect_volume_info{instance="v",volume="7",reason="gap",command="fix 7"}'
        values: 1x40
      - series: 'SeaweedFS_volumeServer_suspect_volume_info{instance="v",volume="8",reason="unverified",command="fix 8"}'
        values: 1x20 stale
    alert_rule_test:
      - alertname: SeaweedVolumeSuspect
        eval_time: 40m
        exp_alerts:
          - exp_labels: {instance: v, volume: '7', reason: gap, command: fix 7, severity: critical}
            exp_annotations:
              summary: Volume 7 on v is suspect (gap), and read-only
              description: 'No replica has settled it. To decide it, stop the server and run: fix 7'

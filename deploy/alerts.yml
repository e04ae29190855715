# Prometheus alert rules for damage and failing disks. Add this file to `rule_files`.
#
# A counter with labels appears with its first event, which increase() cannot see. Hence the `unless … offset` terms.
groups:
  - name: seaweed-volume-damage
    rules:
      - alert: SeaweedDamageBeyondRepair
        expr: |
          increase(SeaweedFS_volumeServer_damage_total{event="beyond_repair"}[1h]) > 0
          or (SeaweedFS_volumeServer_damage_total{event="beyond_repair"} > 0
            unless SeaweedFS_volumeServer_damage_total{event="beyond_repair"} offset 1h)
        labels: {severity: critical}
        annotations:
          summary: '{{ $labels.instance }} has damaged data that it cannot mend; see "cannot mend" in its log'

      - alert: SeaweedDamageFound
        expr: |
          increase(SeaweedFS_volumeServer_damage_total{event="found"}[1h]) > 0
          or (SeaweedFS_volumeServer_damage_total{event="found"} > 0
            unless SeaweedFS_volumeServer_damage_total{event="found"} offset 1h)
        labels: {severity: warning}
        annotations:
          summary: '{{ $labels.instance }} has found damaged data; check its disks'

      - alert: SeaweedScrubFoundFlaws
        expr: |
          increase(SeaweedFS_volumeServer_scrub_volume_failures[1h]) > 0
          or (SeaweedFS_volumeServer_scrub_volume_failures > 0
            unless SeaweedFS_volumeServer_scrub_volume_failures offset 1h)
        labels: {severity: warning}
        annotations:
          summary: 'A {{ $labels.mode }} scrub on {{ $labels.instance }} has found broken volumes'

      - alert: SeaweedVolumesNotLoaded
        expr: SeaweedFS_volumeServer_unloadable_volumes > 0
        labels: {severity: critical}
        annotations:
          summary: '{{ $labels.instance }} cannot load {{ $value }} volumes; see "cannot load volume" in its log'

      - alert: SeaweedVolumeSuspect
        expr: SeaweedFS_volumeServer_suspect_volume_info > 0
        for: 30m
        labels: {severity: critical}
        annotations:
          summary: 'Volume {{ $labels.volume }} on {{ $labels.instance }} is suspect ({{ $labels.reason }}), and read-only'
          description: 'No replica has settled it. To decide it, stop the server and run: {{ $labels.command }}'

  - name: seaweed-volume-disks
    rules:
      - alert: SeaweedFolderOutOfService
        expr: SeaweedFS_volumeServer_disk_error_status > 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: '{{ $labels.name }} on {{ $labels.instance }} is out of service'

      - alert: SeaweedDataOutOfService
        expr: SeaweedFS_volumeServer_io_quarantine > 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: '{{ $labels.instance }} has taken {{ $value }} of kind {{ $labels.kind }} out of service'

      - alert: SeaweedDiskErrors
        expr: increase(SeaweedFS_volumeServer_storage_io_error_total[15m]) > 0
        labels: {severity: warning}
        annotations:
          summary: 'A disk of {{ $labels.instance }} is failing calls with EIO'

      - alert: SeaweedVolumesHalted
        expr: SeaweedFS_volumeServer_halted_volumes > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: '{{ $labels.instance }} cannot write the files of {{ $value }} volumes'

      - alert: SeaweedFolderFull
        expr: |
          SeaweedFS_volumeServer_resource{type="avail"} == 0
          and ignoring (type) SeaweedFS_volumeServer_resource{type="all"} > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: '{{ $labels.name }} on {{ $labels.instance }} is below -minFreeSpace, and takes no uploads'

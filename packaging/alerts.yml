# Example Prometheus alerts for `vdmcached --metrics`. Name this file under `rule_files`.
groups:
  - name: vdmcache
    rules:
      - alert: VdmCacheSealed
        expr: vdm_volume_state{state=~"sealed-.*"} == 1
        labels:
          severity: critical
        annotations:
          summary: "Volume {{ $labels.volume }} is {{ $labels.state }}"
          description: "Its dirty data is kept. `admvdisk list {{ $labels.volume }}` gives the cause; mend it, then run `admvdisk recover {{ $labels.volume }}`."

      - alert: VdmVolumeDown
        expr: vdm_volume_state{state="down"} == 1
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: "Volume {{ $labels.volume }} is down"
          description: "`admvdisk list {{ $labels.volume }}` gives the cause and the next step."

      # With `--flusher none`, dirty data is meant to stay until its space is needed. Lengthen the
      # times here for a `--write-back-delay` of over 15 minutes.
      - alert: VdmWriteBackStuck
        expr: >-
          min_over_time(vdm_volume_dirty_bytes[15m]) > 0
          and increase(vdm_volume_bed_writes_total[15m]) == 0
          and on (job, instance, volume) vdm_volume_policy{flusher="cycle"}
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: "Volume {{ $labels.volume }} holds dirty data and writes none back"
          description: "Its BED may be stalled. Until it drains, the FED has the only copy."

      - alert: VdmJournalBehind
        expr: vdm_journal_lag_seconds > 2 * vdm_journal_lag_max_seconds
        for: 1m
        labels:
          severity: warning
        annotations:
          summary: "Losing the FEDs of volume {{ $labels.volume }} would take it back by {{ $value | humanizeDuration }}"
          description: "Its BED or its journal is away, or slower than its writers. `admvdisk list {{ $labels.volume }}` says which."

      - alert: VdmDeviceWaitedFor
        expr: vdm_device_wait_seconds > 30
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.device }} of volume {{ $labels.volume }} is {{ $labels.kind }}, for {{ $value | humanizeDuration }} now"
          description: "Service resumes by itself when the device answers. `admvdisk list {{ $labels.volume }}` gives the cause."

      - alert: VdmDeviceLost
        expr: vdm_device_status{status=~"missing|failed"} == 1
        for: 1m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.device }} of volume {{ $labels.volume }} is {{ $labels.status }}"
          description: "If the volume is still up, it has lost a FED, a mirror half or a dual copy."

      - alert: VdmFedDamage
        expr: increase(vdm_volume_damaged_buffers_total[1h]) > 0
        labels:
          severity: warning
        annotations:
          summary: "A FED of volume {{ $labels.volume }} returned bad data"
          description: "Link a new FED and unlink this one."

      - alert: VdmRequestErrors
        expr: increase(vdm_request_errors_total[5m]) > 0
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.op }} requests to volume {{ $labels.volume }} are failing"

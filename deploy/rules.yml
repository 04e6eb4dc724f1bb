# Recording rules and alerts for duecache. Test: promtool test rules rules.test.yml
#
# Rates are taken before partitions are summed, because a partition's counters start again when it moves.
# A ratio has no value while its denominator is 0.
groups:
  - name: duecache.records
    rules:
      - record: instance:duecache_requests:rate5m
        expr: sum without (partition) (rate(duecache_requests_total[5m]))
      - record: instance:duecache_cost:rate5m
        expr: sum without (partition, kind) (rate(duecache_cost_total[5m]))
      - record: instance:duecache_lru_cost:rate5m
        expr: sum without (partition) (rate(duecache_lru_cost_total[5m]))
      - record: instance:duecache_saving:ratio_rate5m
        expr: 1 - instance:duecache_cost:rate5m / (instance:duecache_lru_cost:rate5m > 0)
      - record: instance:duecache_late:ratio_rate5m
        expr: |
          sum without (partition) (rate(duecache_late_total[5m]))
          / (sum without (partition) (rate(duecache_served_total[5m])) > 0)
      - record: instance:duecache_failed:ratio_rate5m
        expr: |
          sum without (partition) (rate(duecache_failed_total[5m]))
          / (sum without (partition) (rate(duecache_failed_total[5m]) + rate(duecache_served_total[5m])) > 0)
      - record: instance:duecache_rejected:ratio_rate5m
        expr: |
          sum without (partition) (rate(duecache_rejected_total[5m]))
          / (sum without (partition) (rate(duecache_rejected_total[5m]) + rate(duecache_requests_total[5m])) > 0)
      # One of the two capacities is +Inf, so one of the two terms is 0.
      - record: instance:duecache_occupancy:ratio
        expr: |
          sum without (partition) (duecache_resident_objects) / sum without (partition) (duecache_capacity_objects)
          + sum without (partition) (duecache_resident_bytes) / sum without (partition) (duecache_capacity_bytes)

  - name: duecache.alerts
    rules:
      - alert: DuecacheDown
        expr: up{job=~"duecache.*"} == 0 or absent(up{job=~"duecache.*"})
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: duecache cannot be scraped.
          action: Read its log. Exit status 2 means a wrong setting, a port in use or an unusable back end.

      - alert: DuecacheNotReady
        expr: duecache_ready == 0
        for: 10m
        labels: {severity: critical}
        annotations:
          summary: duecache runs but takes no requests.
          action: Check that the back end answers. A start lasts until all that it holds is listed.

      - alert: DuecacheRestarting
        expr: changes(duecache_process_start_time_seconds[30m]) >= 3
        labels: {severity: warning}
        annotations:
          summary: duecache started {{ $value }} times in 30 minutes.
          action: Read its log. If it is killed for memory, raise the limit or lower --max-windows.

      - alert: DuecachePartitionUnowned
        expr: |
          group by (job, partition) (last_over_time(duecache_policy_info{partition!=""}[1d]))
          unless on (job, partition) duecache_policy_info
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: No worker runs partition {{ $labels.partition }}.
          action: Start a worker or a standby, and check NATS. If the partition was retired, silence this for a day.

      - alert: DuecacheRequestsFailing
        expr: instance:duecache_failed:ratio_rate5m > 0.05
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $value | humanizePercentage }} of requests fail."
          action: Check the origin and the back end's free space. The error answers give the reason.

      - alert: DuecacheRequestsLate
        expr: instance:duecache_late:ratio_rate5m > 0.01
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value | humanizePercentage }} of served requests are late."
          action: Compare load time with slack. Raise --concurrency if loads queue; else ask earlier or speed up the origin.

      - alert: DuecacheRecordsRejected
        expr: instance:duecache_rejected:ratio_rate5m > 0.01
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value | humanizePercentage }} of records are rejected."
          action: Mend the sender. The error answers and the log name the record and the cause.

      - alert: DuecacheBackEndErrors
        expr: sum without (partition) (rate(duecache_adapter_errors_total{op!="load"}[5m])) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: The back end keeps failing to {{ $labels.op }}.
          action: Check its health and permissions. Room stays taken until an eviction works.

      - alert: DuecacheObjectsVanishing
        expr: sum without (partition) (rate(duecache_vanished_objects_total[5m])) > 0
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: Something else keeps removing objects from the cache.
          action: Turn off the back end's own eviction and expiry, or lower --capacity to what it really holds.

      - alert: DuecacheForcedEvictions
        expr: |
          sum without (partition) (rate(duecache_forced_evictions_total[5m]))
          / sum without (partition) (rate(duecache_evictions_total[5m])) > 0.1
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value | humanizePercentage }} of evictions go against the plan."
          action: Raise --headroom, shorten --hold, or have readers release sooner.

      - alert: DuecacheSaturated
        expr: rate(duecache_process_cpu_seconds_total[5m]) > 0.9
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: duecache uses {{ $value | humanizePercentage }} of a core, and decides on only one.
          action: Use --policy fast, or spread the requests over more workers.

      - alert: DuecacheCostsMoreThanLru
        expr: |
          sum without (partition, kind) (rate(duecache_cost_total[1h]))
          / (sum without (partition) (rate(duecache_lru_cost_total[1h])) > 0) > 1.2
        for: 1h
        labels: {severity: info}
        annotations:
          summary: duecache pays {{ $value | humanize }} times what LRU would.
          action: Look for invalidations, --ttl and pins, which LRU is not charged for. Else run duecache compare on a trace.

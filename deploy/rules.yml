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
      - record: instance:duecache_hits:ratio_rate5m
        expr: |
          sum without (partition) (rate(duecache_hits_total[5m]))
          / (sum without (partition) (
            rate(duecache_served_total[5m]) + rate(duecache_dropped_total[5m]) + rate(duecache_failed_total[5m])
          ) > 0)
      - record: instance:duecache_hit_bytes:ratio_rate5m
        expr: |
          sum without (partition) (rate(duecache_hit_bytes_total[5m]))
          / (sum without (partition) (rate(duecache_requested_bytes_total[5m])) > 0)
      # A request that its sender cancelled is no fault of the cache's.
      - record: instance:duecache_failed:ratio_rate5m
        expr: |
          sum without (partition) (
            rate(duecache_failed_total[5m]) - ignoring (code) rate(duecache_failures_total{code="cancelled"}[5m])
            or rate(duecache_failed_total[5m])
          )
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
          action: The status page names the cause, and duecache_failures_total counts the errors by code.

      - alert: DuecacheRequestsLate
        expr: instance:duecache_late:ratio_rate5m > 0.01
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value | humanizePercentage }} of served requests are late."
          action: The status page names the cause. Raise --concurrency if loads queue; else ask earlier or speed up the origin.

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

      - alert: DuecacheOriginSlow
        expr: |
          max without (partition) (duecache_origin_latency_seconds) > 1
          and sum without (partition) (rate(duecache_loads_total[5m])) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: The origin takes {{ $value | humanizeDuration }} to answer.
          action: Check the origin and the network to it. Requests that cannot wait that long will be late.

      - alert: DuecachePinsLost
        expr: sum without (partition) (increase(duecache_lost_pins_total[15m])) > 0
        labels: {severity: warning}
        annotations:
          summary: Pinned keys could not be loaded again, and have been unpinned.
          action: The log names the keys. Mend the origin, and pin them again.

      - alert: DuecacheDiskShort
        expr: max without (partition) (duecache_withheld_capacity_ratio) > 0.1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value | humanizePercentage }} of the capacity is unusable for lack of disk space."
          action: Free some space, or lower --capacity.

      - alert: DuecacheSteeringProblem
        expr: duecache_steer_problem == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: nginx and duecache steer are not set up to match.
          action: The status page and the log say what to change.

      - alert: DuecacheTooSmall
        expr: |
          1 - sum without (capacity) (rate(duecache_what_if_cost_total{capacity="2"}[1h]) > 0)
          / sum without (partition, kind) (rate(duecache_cost_total[1h])) > 0.35
          and instance:duecache_hits:ratio_rate5m < 0.95
        for: 1h
        labels: {severity: info}
        annotations:
          summary: Twice the capacity would cut the cost by about {{ $value | humanizePercentage }}.
          action: Raise --capacity, if the room costs less than the loads.

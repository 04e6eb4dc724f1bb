# promtool test rules rules.test.yml
# In each alert's test, instance a is in trouble, and instance b comes close and must stay quiet.
rule_files: [rules.yml]
evaluation_interval: 1m

tests:
  - name: partitions and kinds of cost are summed, and an idle instance has no ratios
    interval: 1m
    input_series:
      - {series: 'duecache_requests_total{job="duecache", instance="a", partition="0"}', values: 0+60x10}
      - {series: 'duecache_requests_total{job="duecache", instance="a", partition="1"}', values: 0+120x10}
      - {series: 'duecache_cost_total{job="duecache", instance="a", partition="0", kind="load"}', values: 0+120x10}
      - {series: 'duecache_cost_total{job="duecache", instance="a", partition="1", kind="delay"}', values: 0+60x10}
      - {series: 'duecache_lru_cost_total{job="duecache", instance="a", partition="0"}', values: 0+120x10}
      - {series: 'duecache_lru_cost_total{job="duecache", instance="a", partition="1"}', values: 0+120x10}
      - {series: 'duecache_cost_total{job="duecache", instance="b", kind="load"}', values: 0+60x10}
      - {series: 'duecache_lru_cost_total{job="duecache", instance="b"}', values: 0+0x10}
      - {series: 'duecache_late_total{job="duecache", instance="b"}', values: 0+0x10}
      - {series: 'duecache_served_total{job="duecache", instance="b"}', values: 0+0x10}
    promql_expr_test:
      - expr: instance:duecache_requests:rate5m
        eval_time: 10m
        exp_samples:
          - {labels: 'instance:duecache_requests:rate5m{job="duecache", instance="a"}', value: 3}
      - expr: instance:duecache_saving:ratio_rate5m
        eval_time: 10m
        exp_samples:
          - {labels: 'instance:duecache_saving:ratio_rate5m{job="duecache", instance="a"}', value: 0.25}
      - expr: instance:duecache_late:ratio_rate5m
        eval_time: 10m

  - name: occupancy follows the unit of the capacity
    interval: 1m
    input_series:
      - {series: 'duecache_resident_objects{job="duecache", instance="a"}', values: '25'}
      - {series: 'duecache_capacity_objects{job="duecache", instance="a"}', values: '100'}
      - {series: 'duecache_resident_bytes{job="duecache", instance="a"}', values: '9000'}
      - {series: 'duecache_capacity_bytes{job="duecache", instance="a"}', values: Inf}
      - {series: 'duecache_resident_objects{job="duecache", instance="b"}', values: '25'}
      - {series: 'duecache_capacity_objects{job="duecache", instance="b"}', values: Inf}
      - {series: 'duecache_resident_bytes{job="duecache", instance="b"}', values: '9000'}
      - {series: 'duecache_capacity_bytes{job="duecache", instance="b"}', values: '12000'}
    promql_expr_test:
      - expr: instance:duecache_occupancy:ratio
        eval_time: 0m
        exp_samples:
          - {labels: 'instance:duecache_occupancy:ratio{job="duecache", instance="a"}', value: 0.25}
          - {labels: 'instance:duecache_occupancy:ratio{job="duecache", instance="b"}', value: 0.75}

  - name: down
    interval: 1m
    input_series:
      - {series: 'up{job="duecache", instance="a"}', values: 1 0x5}
      - {series: 'up{job="duecache", instance="b"}', values: 1 1 1 0 0 1}
    alert_rule_test:
      - {eval_time: 2m, alertname: DuecacheDown}
      - eval_time: 4m
        alertname: DuecacheDown
        exp_alerts:
          - exp_labels: {job: duecache, instance: a, severity: critical}
            exp_annotations:
              summary: duecache cannot be scraped.
              action: Read its log. Exit status 2 means a wrong setting, a port in use or an unusable back end.

  - name: no target at all
    interval: 1m
    alert_rule_test:
      - eval_time: 3m
        alertname: DuecacheDown
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations:
              summary: duecache cannot be scraped.
              action: Read its log. Exit status 2 means a wrong setting, a port in use or an unusable back end.

  - name: not ready
    interval: 1m
    input_series:
      - {series: 'duecache_ready{job="duecache", instance="a"}', values: 0x12}
      - {series: 'duecache_ready{job="duecache", instance="b"}', values: 0x8 1x4}
    alert_rule_test:
      - {eval_time: 9m, alertname: DuecacheNotReady}
      - eval_time: 11m
        alertname: DuecacheNotReady
        exp_alerts:
          - exp_labels: {job: duecache, instance: a, severity: critical}
            exp_annotations:
              summary: duecache runs but takes no requests.
              action: Check that the back end answers. A start lasts until all that it holds is listed.

  - name: restarting
    interval: 1m
    input_series:
      - {series: 'duecache_process_start_time_seconds{job="duecache", instance="a"}', values: 0 60 120 180}
      - {series: 'duecache_process_start_time_seconds{job="duecache", instance="b"}', values: 0 60 120 120}
    alert_rule_test:
      - {eval_time: 2m, alertname: DuecacheRestarting}
      - eval_time: 3m
        alertname: DuecacheRestarting
        exp_alerts:
          - exp_labels: {job: duecache, instance: a, severity: warning}
            exp_annotations:
              summary: duecache started 3 times in 30 minutes.
              action: Read its log. If it is killed for memory, raise the limit or lower --max-windows.

  - name: partition 0 is lost for a while, and partition 1 moves
    interval: 1m
    input_series:
      - {series: 'duecache_policy_info{job="duecache", instance="a", partition="0", policy="guarded"}', values: 1 1 stale _x5 1x3}
      - {series: 'duecache_policy_info{job="duecache", instance="a", partition="1", policy="guarded"}', values: 1 1 stale}
      - {series: 'duecache_policy_info{job="duecache", instance="b", partition="1", policy="guarded"}', values: _x3 1x8}
      - {series: 'duecache_policy_info{job="duecache", instance="unpartitioned", policy="guarded"}', values: 1 1 stale}
    alert_rule_test:
      - {eval_time: 3m, alertname: DuecachePartitionUnowned}
      - eval_time: 5m
        alertname: DuecachePartitionUnowned
        exp_alerts:
          - exp_labels: {job: duecache, partition: "0", severity: critical}
            exp_annotations:
              summary: No worker runs partition 0.
              action: Start a worker or a standby, and check NATS. If the partition was retired, silence this for a day.
      - {eval_time: 9m, alertname: DuecachePartitionUnowned}

  - name: failing
    interval: 1m
    input_series:
      - {series: 'duecache_failed_total{job="duecache", instance="a"}', values: 0+10x10}
      - {series: 'duecache_served_total{job="duecache", instance="a"}', values: 0+90x10}
      - {series: 'duecache_failed_total{job="duecache", instance="b"}', values: 0+34x10}
      - {series: 'duecache_failures_total{job="duecache", instance="b", code="cancelled"}', values: 0+28x10}
      - {series: 'duecache_served_total{job="duecache", instance="b"}', values: 0+96x10}
    alert_rule_test:
      - {eval_time: 5m, alertname: DuecacheRequestsFailing}
      - eval_time: 7m
        alertname: DuecacheRequestsFailing
        exp_alerts:
          - exp_labels: {job: duecache, instance: a, severity: critical}
            exp_annotations:
              summary: 10% of requests fail.
              action: The status page names the cause, and duecache_failures_total counts the errors by code.

  - name: late
    interval: 1m
    input_series:
      - {series: 'duecache_late_total{job="duecache", instance="a"}', values: 0+20x15}
      - {series: 'duecache_served_total{job="duecache", instance="a"}', values: 0+1000x15}
      - {series: 'duecache_late_total{job="duecache", instance="b"}', values: 0+9x15}
      - {series: 'duecache_served_total{job="duecache", instance="b"}', values: 0+1000x15}
    alert_rule_test:
      - {eval_time: 10m, alertname: DuecacheRequestsLate}
      - eval_time: 12m
        alertname: DuecacheRequestsLate
        exp_alerts:
          - exp_labels: {job: duecache, instance: a, severity: warning}
            exp_annotations:
              summary: 2% of served requests are late.
              action: The status page names the cause. Raise --concurrency if loads queue; else ask earlier or speed up the origin.

  - name: rejected
    interval: 1m
    input_series:
      - {series: 'duecache_rejected_total{job="duecache", instance="a"}', values: 0+20x15}
      - {series: 'duecache_requests_total{job="duecache", instance="a"}', values: 0+980x15}
      - {series: 'duecache_rejected_total{job="duecache", instance="b"}', values: 0+9x15}
      - {series: 'duecache_requests_total{job="duecache", instance="b"}', values: 0+991x15}
    alert_rule_test:
      - {eval_time: 10m, alertname: DuecacheRecordsRejected}
      - eval_time: 12m
        alertname: DuecacheRecordsRejected
        exp_alerts:
          - exp_labels: {job: duecache, instance: a, severity: warning}
            exp_annotations:
              summary: 2% of records are rejected.
              action: Mend the sender. The error answers and the log name the record and the cause.

  - name: back end errors
    interval: 1m
    input_series:
      - {series: 'duecache_adapter_errors_total{job="duecache", instance="a", op="evict"}', values: 0+1x15}
      - {series: 'duecache_adapter_errors_total{job="duecache", instance="b", op="load"}', values: 0+9x15}
      - {series: 'duecache_adapter_errors_total{job="duecache", instance="b", op="evict"}', values: 0 9x14}
    alert_rule_test:
      - {eval_time: 10m, alertname: DuecacheBackEndErrors}
      - eval_time: 12m
        alertname: DuecacheBackEndErrors
        exp_alerts:
          - exp_labels: {job: duecache, instance: a, op: evict, severity: warning}
            exp_annotations:
              summary: The back end keeps failing to evict.
              action: Check its health and permissions. Room stays taken until an eviction works.

  - name: vanishing
    interval: 1m
    input_series:
      - {series: 'duecache_vanished_objects_total{job="duecache", instance="a"}', values: 0+1x35}
      - {series: 'duecache_vanished_objects_total{job="duecache", instance="b"}', values: 0 500x34}
    alert_rule_test:
      - {eval_time: 30m, alertname: DuecacheObjectsVanishing}
      - eval_time: 32m
        alertname: DuecacheObjectsVanishing
        exp_alerts:
          - exp_labels: {job: duecache, instance: a, severity: warning}
            exp_annotations:
              summary: Something else keeps removing objects from the cache.
              action: Turn off the back end's own eviction and expiry, or lower --capacity to what it really holds.

  - name: forced evictions
    interval: 1m
    input_series:
      - {series: 'duecache_forced_evictions_total{job="duecache", instance="a"}', values: 0+20x35}
      - {series: 'duecache_evictions_total{job="duecache", instance="a"}', values: 0+100x35}
      - {series: 'duecache_forced_evictions_total{job="duecache", instance="b"}', values: 0+9x35}
      - {series: 'duecache_evictions_total{job="duecache", instance="b"}', values: 0+100x35}
    alert_rule_test:
      - {eval_time: 30m, alertname: DuecacheForcedEvictions}
      - eval_time: 32m
        alertname: DuecacheForcedEvictions
        exp_alerts:
          - exp_labels: {job: duecache, instance: a, severity: warning}
            exp_annotations:
              summary: 20% of evictions go against the plan.
              action: Raise --headroom, shorten --hold, or have readers release sooner.

  - name: saturated
    interval: 1m
    input_series:
      - {series: 'duecache_process_cpu_seconds_total{job="duecache", instance="a"}', values: 0+57x20}
      - {series: 'duecache_process_cpu_seconds_total{job="duecache", instance="b"}', values: 0+51x20}
    alert_rule_test:
      - {eval_time: 10m, alertname: DuecacheSaturated}
      - eval_time: 18m
        alertname: DuecacheSaturated
        exp_alerts:
          - exp_labels: {job: duecache, instance: a, severity: warning}
            exp_annotations:
              summary: duecache uses 95% of a core, and decides on only one.
              action: Use --policy fast, or spread the requests over more workers.

  - name: dearer than LRU
    interval: 1m
    input_series:
      - {series: 'duecache_cost_total{job="duecache", instance="a", kind="load"}', values: 0+150x65}
      - {series: 'duecache_lru_cost_total{job="duecache", instance="a"}', values: 0+100x65}
      - {series: 'duecache_cost_total{job="duecache", instance="b", kind="load"}', values: 0+115x65}
      - {series: 'duecache_lru_cost_total{job="duecache", instance="b"}', values: 0+100x65}
    alert_rule_test:
      - {eval_time: 60m, alertname: DuecacheCostsMoreThanLru}
      - eval_time: 62m
        alertname: DuecacheCostsMoreThanLru
        exp_alerts:
          - exp_labels: {job: duecache, instance: a, severity: info}
            exp_annotations:
              summary: duecache pays 1.5 times what LRU would.
              action: Look for invalidations, --ttl and pins, which LRU is not charged for. Else run duecache compare on a trace.

  - name: origin slow
    interval: 1m
    input_series:
      - {series: 'duecache_origin_latency_seconds{job="duecache", instance="a"}', values: 2x20}
      - {series: 'duecache_origin_latency_seconds{job="duecache", instance="b"}', values: 0.9x20}
      - {series: 'duecache_loads_total{job="duecache", instance="a"}', values: 0+60x20}
      - {series: 'duecache_loads_total{job="duecache", instance="b"}', values: 0+60x20}
    alert_rule_test:
      - {eval_time: 9m, alertname: DuecacheOriginSlow}
      - eval_time: 12m
        alertname: DuecacheOriginSlow
        exp_alerts:
          - exp_labels: {job: duecache, instance: a, severity: warning}
            exp_annotations:
              summary: The origin takes 2s to answer.
              action: Check the origin and the network to it. Requests that cannot wait that long will be late.

  - name: pins lost
    interval: 1m
    input_series:
      - {series: 'duecache_lost_pins_total{job="duecache", instance="a"}', values: 0 0 0 1x5}
      - {series: 'duecache_lost_pins_total{job="duecache", instance="b"}', values: 3x8}
    alert_rule_test:
      - {eval_time: 2m, alertname: DuecachePinsLost}
      - eval_time: 5m
        alertname: DuecachePinsLost
        exp_alerts:
          - exp_labels: {job: duecache, instance: a, severity: warning}
            exp_annotations:
              summary: Pinned keys could not be loaded again, and have been unpinned.
              action: The log names the keys. Mend the origin, and pin them again.

  - name: disk short
    interval: 1m
    input_series:
      - {series: 'duecache_withheld_capacity_ratio{job="duecache", instance="a"}', values: 0.3x20}
      - {series: 'duecache_withheld_capacity_ratio{job="duecache", instance="b"}', values: 0.05x20}
    alert_rule_test:
      - {eval_time: 14m, alertname: DuecacheDiskShort}
      - eval_time: 16m
        alertname: DuecacheDiskShort
        exp_alerts:
          - exp_labels: {job: duecache, instance: a, severity: warning}
            exp_annotations:
              summary: 30% of the capacity is unusable for lack of disk space.
              action: Free some space, or lower --capacity.

  - name: steering problem
    interval: 1m
    input_series:
      - {series: 'duecache_steer_problem{job="duecache", instance="a"}', values: 1x10}
      - {series: 'duecache_steer_problem{job="duecache", instance="b"}', values: 0 1 1 1 0x6}
    alert_rule_test:
      - {eval_time: 4m, alertname: DuecacheSteeringProblem}
      - eval_time: 6m
        alertname: DuecacheSteeringProblem
        exp_alerts:
          - exp_labels: {job: duecache, instance: a, severity: warning}
            exp_annotations:
              summary: nginx and duecache steer are not set up to match.
              action: The status page and the log say what to change.

  - name: too small
    interval: 1m
    input_series:
      - {series: 'duecache_what_if_cost_total{job="duecache", instance="a", capacity="2"}', values: 0+50x65}
      - {series: 'duecache_what_if_cost_total{job="duecache", instance="b", capacity="2"}', values: 0+70x65}
      - {series: 'duecache_cost_total{job="duecache", instance="a", kind="load"}', values: 0+100x65}
      - {series: 'duecache_cost_total{job="duecache", instance="b", kind="load"}', values: 0+100x65}
      - {series: 'duecache_hits_total{job="duecache", instance="a"}', values: 0+100x65}
      - {series: 'duecache_hits_total{job="duecache", instance="b"}', values: 0+100x65}
      - {series: 'duecache_served_total{job="duecache", instance="a"}', values: 0+200x65}
      - {series: 'duecache_served_total{job="duecache", instance="b"}', values: 0+200x65}
      - {series: 'duecache_dropped_total{job="duecache", instance="a"}', values: 0x65}
      - {series: 'duecache_dropped_total{job="duecache", instance="b"}', values: 0x65}
      - {series: 'duecache_failed_total{job="duecache", instance="a"}', values: 0x65}
      - {series: 'duecache_failed_total{job="duecache", instance="b"}', values: 0x65}
    alert_rule_test:
      - {eval_time: 60m, alertname: DuecacheTooSmall}
      - eval_time: 64m
        alertname: DuecacheTooSmall
        exp_alerts:
          - exp_labels: {job: duecache, instance: a, severity: info}
            exp_annotations:
              summary: Twice the capacity would cut the cost by about 50%.
              action: Raise --capacity, if the room costs less than the loads.

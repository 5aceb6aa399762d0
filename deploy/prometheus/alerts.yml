# Alerts for meshgate nodes. `promtool test rules alerts.test.yml` tests them.
groups:
  - name: meshgate
    rules:
      # Any target that has been a meshgate node in the last day, whatever its job is called.
      - alert: MeshgateDown
        expr: up == 0 and on (job, instance) last_over_time(meshgate_info[1d])
        for: 2m
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.instance }} does not answer; see its log"

      # A link that an operator has disabled or suspended is meant to be down.
      - alert: MeshgateLinkDown
        expr: meshgate_link_up == 0 and on (job, instance, link) meshgate_link_enabled == 1
        for: 2m
        labels:
          severity: critical
        annotations:
          summary: "Link {{ $labels.link }} of {{ $labels.instance }} is down; `meshgate status` says why"

      # A departed neighbour has no series, so the last hour says who should be there. While the
      # link itself is down, the alert above is enough.
      - alert: MeshgateNeighborLost
        expr: |
          (max_over_time(meshgate_neighbor_usable[1h]) == 1 unless meshgate_neighbor_usable == 1)
          and on (job, instance, link) meshgate_link_up == 1
          and on (job, instance, link) meshgate_link_enabled == 1
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} has lost {{ $labels.neighbor }} on {{ $labels.link }}"

      # The reserves for beacons, routing and other senders stop a single sender with up to 35 % left.
      - alert: MeshgateAirtimeNearlySpent
        expr: |
          meshgate_lora_airtime_remaining_seconds / meshgate_lora_airtime_limit_seconds < 0.4
          or (
            meshgate_lora_airtime_remaining_seconds / meshgate_lora_airtime_limit_seconds
            and meshgate_lora_airtime_wait_seconds > 60
          )
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.link }} of {{ $labels.instance }} has {{ $value | humanizePercentage }} of its airtime left"

      # One failover moves every route once, so the threshold grows with the table.
      - alert: MeshgateRoutesFlapping
        expr: |
          increase(meshgate_route_switches_total[30m])
          > 5 + 3 * sum without (class) (max_over_time(meshgate_routes[30m]))
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "The routes of {{ $labels.instance }} keep switching; look for a neighbour whose ETX swings"

      - alert: MeshgateLinkFlapping
        expr: increase(meshgate_link_failures_total[30m]) > 4
        labels:
          severity: warning
        annotations:
          summary: "Link {{ $labels.link }} of {{ $labels.instance }} keeps failing; check its cable and power"

      # A stray frame is normal on a shared band; a steady stream is not.
      - alert: MeshgateAuthenticationFailures
        expr: increase(meshgate_dropped_total{reason="authentication"}[15m]) > 5
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} keeps hearing a node that has another network key"

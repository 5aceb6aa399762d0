# Each case has one series that must alert beside a similar one that must not.
rule_files: [alerts.yml]
evaluation_interval: 1m

tests:
  - name: a node stops answering
    interval: 1m
    input_series:
      - { series: 'up{job="mesh",instance="a"}', values: "1x4 0x20" }
      - { series: 'meshgate_info{job="mesh",instance="a"}', values: "1x4 stale" }
      - { series: 'up{job="printer",instance="p"}', values: "0x25" }
    alert_rule_test:
      - { eval_time: 6m, alertname: MeshgateDown }
      - eval_time: 20m
        alertname: MeshgateDown
        exp_alerts:
          - exp_labels: { severity: critical, job: mesh, instance: a }
            exp_annotations: { summary: "a does not answer; see its log" }

  - name: a link fails, and another is disabled
    interval: 1m
    input_series:
      - { series: 'meshgate_link_up{instance="a",link="radio",transport="lora"}', values: "1x4 0x10" }
      - { series: 'meshgate_link_enabled{instance="a",link="radio"}', values: "1x15" }
      - { series: 'meshgate_link_up{instance="a",link="wan",transport="quic"}', values: "0x15" }
      - { series: 'meshgate_link_enabled{instance="a",link="wan"}', values: "0x15" }
    alert_rule_test:
      - { eval_time: 6m, alertname: MeshgateLinkDown }
      - eval_time: 8m
        alertname: MeshgateLinkDown
        exp_alerts:
          - exp_labels: { severity: critical, instance: a, link: radio, transport: lora }
            exp_annotations: { summary: "Link radio of a is down; `meshgate status` says why" }

  - name: one neighbour departs, one turns unusable, one is back soon, one never was usable
    interval: 1m
    input_series:
      - { series: 'meshgate_link_up{instance="a",link="radio",transport="lora"}', values: "1x90" }
      - { series: 'meshgate_link_enabled{instance="a",link="radio"}', values: "1x90" }
      - { series: 'meshgate_neighbor_usable{instance="a",link="radio",neighbor="gone"}', values: "1x9 stale" }
      - { series: 'meshgate_neighbor_usable{instance="a",link="radio",neighbor="poor"}', values: "1x9 0x80" }
      - { series: 'meshgate_neighbor_usable{instance="a",link="radio",neighbor="back"}', values: "1x9 0x2 1x77" }
      - { series: 'meshgate_neighbor_usable{instance="a",link="radio",neighbor="far"}', values: "0x90" }
    alert_rule_test:
      - { eval_time: 12m, alertname: MeshgateNeighborLost }
      - eval_time: 16m
        alertname: MeshgateNeighborLost
        exp_alerts:
          - exp_labels: { severity: warning, instance: a, link: radio, neighbor: gone }
            exp_annotations: { summary: "a has lost gone on radio" }
          - exp_labels: { severity: warning, instance: a, link: radio, neighbor: poor }
            exp_annotations: { summary: "a has lost poor on radio" }
      - { eval_time: 80m, alertname: MeshgateNeighborLost }

  - name: airtime is judged against each band's own limit
    interval: 1m
    input_series:
      - { series: 'meshgate_lora_airtime_remaining_seconds{instance="a",link="radio"}', values: "18x10" }
      - { series: 'meshgate_lora_airtime_limit_seconds{instance="a",link="radio"}', values: "360x10" }
      - { series: 'meshgate_lora_airtime_remaining_seconds{instance="b",link="radio"}', values: "18x10" }
      - { series: 'meshgate_lora_airtime_limit_seconds{instance="b",link="radio"}', values: "36x10" }
    alert_rule_test:
      - eval_time: 6m
        alertname: MeshgateAirtimeNearlySpent
        exp_alerts:
          - exp_labels: { severity: warning, instance: a, link: radio }
            exp_annotations: { summary: "radio of a has 5% of its airtime left" }

  - name: airtime alerts before the reserves stop a sender, and whenever messages wait long
    interval: 1m
    input_series:
      - { series: 'meshgate_lora_airtime_remaining_seconds{instance="low",link="radio"}', values: "12.6x10" }
      - { series: 'meshgate_lora_airtime_limit_seconds{instance="low",link="radio"}', values: "36x10" }
      - { series: 'meshgate_lora_airtime_wait_seconds{instance="low",link="radio"}', values: "0x10" }
      - { series: 'meshgate_lora_airtime_remaining_seconds{instance="stopped",link="radio"}', values: "9x10" }
      - { series: 'meshgate_lora_airtime_limit_seconds{instance="stopped",link="radio"}', values: "36x10" }
      - { series: 'meshgate_lora_airtime_wait_seconds{instance="stopped",link="radio"}', values: "3000x10" }
      - { series: 'meshgate_lora_airtime_remaining_seconds{instance="waiting",link="radio"}', values: "18x10" }
      - { series: 'meshgate_lora_airtime_limit_seconds{instance="waiting",link="radio"}', values: "36x10" }
      - { series: 'meshgate_lora_airtime_wait_seconds{instance="waiting",link="radio"}', values: "61x10" }
      - { series: 'meshgate_lora_airtime_remaining_seconds{instance="brief",link="radio"}', values: "18x10" }
      - { series: 'meshgate_lora_airtime_limit_seconds{instance="brief",link="radio"}', values: "36x10" }
      - { series: 'meshgate_lora_airtime_wait_seconds{instance="brief",link="radio"}', values: "30x10" }
    alert_rule_test:
      - eval_time: 6m
        alertname: MeshgateAirtimeNearlySpent
        exp_alerts:
          - exp_labels: { severity: warning, instance: low, link: radio }
            exp_annotations: { summary: "radio of low has 35% of its airtime left" }
          - exp_labels: { severity: warning, instance: stopped, link: radio }
            exp_annotations: { summary: "radio of stopped has 25% of its airtime left" }
          - exp_labels: { severity: warning, instance: waiting, link: radio }
            exp_annotations: { summary: "radio of waiting has 50% of its airtime left" }

  - name: two routes that flap alert, and a thousand that fail over once do not
    interval: 1m
    input_series:
      - { series: 'meshgate_route_switches_total{instance="a"}', values: "0+1x40" }
      - { series: 'meshgate_routes{instance="a",class="mesh"}', values: "2x40" }
      - { series: 'meshgate_route_switches_total{instance="b"}', values: "0x19 1000x20" }
      - { series: 'meshgate_routes{instance="b",class="mesh"}', values: "1000x40" }
    alert_rule_test:
      - eval_time: 35m
        alertname: MeshgateRoutesFlapping
        exp_alerts:
          - exp_labels: { severity: warning, instance: a }
            exp_annotations:
              summary: "The routes of a keep switching; look for a neighbour whose ETX swings"

  - name: a link that fails again and again alerts, and a single failure does not
    interval: 1m
    input_series:
      - { series: 'meshgate_link_failures_total{instance="a",link="radio"}', values: "0x19 1+1x10" }
      - { series: 'meshgate_link_failures_total{instance="a",link="wan"}', values: "0x19 1x10" }
    alert_rule_test:
      - eval_time: 30m
        alertname: MeshgateLinkFlapping
        exp_alerts:
          - exp_labels: { severity: warning, instance: a, link: radio }
            exp_annotations: { summary: "Link radio of a keeps failing; check its cable and power" }

  - name: a stream of authentication failures alerts, and strays or other drops do not
    interval: 1m
    input_series:
      - { series: 'meshgate_dropped_total{instance="a",reason="authentication"}', values: "0+2x20" }
      - { series: 'meshgate_dropped_total{instance="b",reason="authentication"}', values: "0x9 2x10" }
      - { series: 'meshgate_dropped_total{instance="b",reason="duplicate"}', values: "0+9x20" }
    alert_rule_test:
      - eval_time: 20m
        alertname: MeshgateAuthenticationFailures
        exp_alerts:
          - exp_labels: { severity: warning, instance: a, reason: authentication }
            exp_annotations: { summary: "a keeps hearing a node that has another network key" }

global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files:
  - alerts.yml

scrape_configs:
  - job_name: meshgate
    static_configs:
      # Add the [metrics] address of each further node.
      - targets: ["meshgate:9470"]

global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files:
  - alerts.yml

scrape_configs:
  # The rules expect this job name.
  - job_name: gmlc
    static_configs:
      - targets: [gmlc-a:9213, gmlc-b:9213]

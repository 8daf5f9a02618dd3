# The least that scrapes one proxy. The alerts expect this job name.
global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files: [alerts.yml]

scrape_configs:
  - job_name: resource-priority
    static_configs:
      - targets: ["127.0.0.1:9464"]

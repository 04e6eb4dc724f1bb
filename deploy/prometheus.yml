# Scrapes `duecache serve --metrics 127.0.0.1:9464`. The rules expect a job whose name begins with duecache.
global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files:
  - rules.yml

scrape_configs:
  - job_name: duecache
    static_configs:
      # With NATS, list every worker and standby. Give each cache a job of its own.
      - targets: ["127.0.0.1:9464"]

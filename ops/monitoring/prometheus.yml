# For one machine. List every API and every node's metrics_listen, and keep the jobs' names.
global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files:
  - alerts.yml

scrape_configs:
  - job_name: mcx-api
    static_configs:
      - targets: ["127.0.0.1:8080"]
  - job_name: mcx-node
    static_configs:
      - targets: ["127.0.0.1:9560"]

global:
  scrape_interval: 2s # so that the dashboard follows a cut as it happens
  evaluation_interval: 2s

rule_files: [alerts.yml]

scrape_configs:
  - job_name: smated
    honor_labels: true
    static_configs:
      - targets: ["site:9747", "hub:9747"]

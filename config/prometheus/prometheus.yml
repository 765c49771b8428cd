# A complete configuration for one host. Or copy these two sections into your own.
# To scrape other hosts, give each one's qsyncd.toml: [metrics] listen = "0.0.0.0:10123"

rule_files:
  - recording.yml
  - alerts.yml

scrape_configs:
  - job_name: qsyncd # QsyncdDown and QsyncdNotScraped look for this name
    scrape_interval: 15s
    static_configs:
      - targets: ["127.0.0.1:10123"]

# Copy this file to /etc/grafana/provisioning/dashboards/qsyncd.yml,
# and dashboards/*.json to the path below.
apiVersion: 1

providers:
  - name: qsyncd
    type: file
    folder: qsyncd
    options:
      path: /var/lib/grafana/dashboards/qsyncd

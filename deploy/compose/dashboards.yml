apiVersion: 1
providers:
  - name: duecache
    type: file
    options:
      path: /etc/grafana/dashboards

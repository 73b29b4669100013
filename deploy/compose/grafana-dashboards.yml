apiVersion: 1
providers:
  - { name: hookfold, type: file, options: { path: /etc/hookfold-dashboards } }

apiVersion: v2
name: autoslo
description: Latency SLOs for multi-cluster cloud data warehouses, at the lowest bill
type: application
version: 0.1.0
appVersion: 0.1.0
# CronJob time zones and gRPC probes are stable from 1.27.
kubeVersion: ">=1.27.0-0"
keywords: [redshift, postgresql, autoscaling, slo]
